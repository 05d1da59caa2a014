"""The arrays that the compiled collapse works on.

The series' algebra runs on blocks of `LANES` series at once. Lanes past the last series hold no
data, and so add nothing.
"""

from typing import NamedTuple

import numpy as np

from torchdemand.core.jit.compiled import inner
from torchdemand.core.jit.lanes import LANES, empty
from torchdemand.inference.collapse.structure import Structure


class Constants(NamedTuple):
    """What stays the same throughout a fit."""

    row: np.ndarray  # [coefficient], the local ones first
    fixed: np.ndarray  # [series, row, period], zero where masked
    fixed_gram: np.ndarray  # [series, row, row]
    mask: np.ndarray  # [series, period]
    observed: np.ndarray  # [series]
    flip: np.ndarray  # [coefficient], -1 where negative, else 1


class Chain(NamedTuple):
    """What one chain's density is a function of, or its gradients by the same."""

    varying: np.ndarray  # [row, series, period]
    noise: np.ndarray  # [series]
    local: np.ndarray  # [3, series, coefficient]: loc, scale and u
    shared: np.ndarray  # [3, coefficient]


class Series(NamedTuple):
    """One chain's workspace for the local coefficients, each `[block, ..., lane]`."""

    gram: np.ndarray  # the rows' inner products
    step: np.ndarray  # sign times scale
    residual: np.ndarray  # the target less the prior means, as a combination of rows
    weight: np.ndarray  # one over the noise's variance
    moment: np.ndarray  # gram @ residual
    a: np.ndarray
    margin: np.ndarray
    v: np.ndarray
    slopes: np.ndarray  # what `construct` keeps for its gradient
    d_rows: np.ndarray


class Shared(NamedTuple):
    """One chain's workspace for the shared coefficients."""

    a: np.ndarray
    step: np.ndarray
    margin: np.ndarray
    v: np.ndarray
    slopes: np.ndarray
    d_a: np.ndarray


@inner
def workspace(s: Structure, data: Constants, varying: int) -> tuple[Series, Shared]:
    k = len(s.local_row)
    m = len(s.shared_row)
    blocks = -(-len(data.mask) // LANES)
    width = varying + data.fixed.shape[1]
    each = Series(
        empty(blocks, width, width),
        empty(blocks, k + m),
        empty(blocks, width),
        empty(blocks, 1),
        empty(blocks, width),
        empty(blocks, k + m + 1, k + m + 1),
        empty(blocks, k),
        empty(blocks, k + m),
        empty(blocks, k, 4),
        empty(blocks, k, 2),
    )
    for last_block in (each.gram[-1].ravel(), each.step[-1].ravel(), each.residual[-1].ravel()):
        last_block[:] = 0
    for whole in (each.weight.ravel(), each.v.ravel(), each.d_rows.ravel()):
        whole[:] = 0
    square = (m + 1, m + 1)
    top = Shared(
        np.zeros(square), np.zeros(m), np.zeros(m), np.zeros(m), np.zeros((m, 4)), np.zeros(square)
    )
    return each, top
