"""Compiling loops with Numba. Only this folder uses Numba's internals."""

LANES = 8  # the numbers in a SIMD vector: see `lanes.py`
