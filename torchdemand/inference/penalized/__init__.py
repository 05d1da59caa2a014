"""Penalised least squares: paths, cross-validation and the engine for sparse regressions.

The objective is RSS / 2 + penalty(β), on centred columns of unit Euclidean norm.
"""
