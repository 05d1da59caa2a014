"""Penalties. Each has `value(x)` and `prox(x, step)`, the minimiser of ½|v - x|² + step value(v).

Any object with those two methods can stand in for one. A saved fit keeps only a `Penalty`.
"""

from torchdemand.penalties.base import Box, Penalty, Sign
from torchdemand.penalties.elementwise import L1, Adaptive, AlphaNorm, ElasticNet, Ridge
from torchdemand.penalties.fusion import Fusion
from torchdemand.penalties.group import GroupLasso

__all__ = [
    "L1",
    "Adaptive",
    "AlphaNorm",
    "Box",
    "ElasticNet",
    "Fusion",
    "GroupLasso",
    "Penalty",
    "Ridge",
    "Sign",
]
