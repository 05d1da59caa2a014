"""Compiling loops with Numba. Only this folder uses Numba's internals."""
