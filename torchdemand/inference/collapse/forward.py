"""One chain's collapsed density, compiled."""

import numpy as np

from torchdemand.core.jit.algebra import factor
from torchdemand.core.jit.compiled import inner, span
from torchdemand.core.jit.lanes import LANES, empty, together
from torchdemand.inference.collapse.arrays import Chain, Constants, Series, Shared
from torchdemand.inference.collapse.construction import construct
from torchdemand.inference.collapse.quadratic import fill_gram, gather_rows, precision
from torchdemand.inference.collapse.structure import Structure


@inner
def integrate(s: Structure, data: Constants, x: Chain, each: Series, top: Shared) -> float:
    """Factor the arrowhead precision. Returns the Gaussian marginal likelihood's log."""
    k = len(s.local_row)
    m = len(s.shared_row)
    count, series, periods = x.varying.shape
    width, density = each.gram.shape[1], 0.0
    rows, products = np.empty((width, periods)), np.empty((count, width))
    # The last row collects the log determinants.
    sums = empty(m + 2, m + 1)
    sums.ravel()[:] = 0
    total = together(sums)
    for j in range(m):
        top.step[j] = data.flip[k + j] * x.shared[1, j]
    for b in range(len(each.a)):
        for g in range(b * LANES, min((b + 1) * LANES, series)):
            lane = g - b * LANES
            if count:
                gather_rows(x.varying, g, data.mask, data.fixed, rows)
                np.dot(rows[:count], rows.T, products)
            fill_gram(products, data.fixed_gram[g], each.gram[b, :, :, lane])
            for i in range(width):
                each.residual[b, i, lane] = i == s.target_row
            for j in range(k):
                each.residual[b, data.row[j], lane] -= x.local[0, g, j]
                each.step[b, j, lane] = data.flip[j] * x.local[1, g, j]
            for j in range(m):
                each.residual[b, data.row[k + j], lane] -= x.shared[0, j]
                each.step[b, k + j, lane] = top.step[j]
            each.weight[b, 0, lane] = 1 / x.noise[g] ** 2
            density -= data.observed[g] * np.log(x.noise[g])
        a = together(each.a)[b]
        precision(
            together(each.gram)[b],
            data.row,
            together(each.step)[b],
            together(each.residual)[b],
            together(each.weight)[b, 0],
            together(each.moment)[b],
            a,
        )
        for j in range(k):
            a[j, j] += 1
        total[m + 1, 0] += factor(a, k)
        for i in range(m + 1):
            for j in range(i, m + 1):
                total[i, j] += a[k + i, k + j]
    for i in range(m + 1):
        for j in span(i, m + 1):
            top.a[i, j] = 0
            for lane in range(LANES):
                top.a[i, j] += sums[i, j, lane]
        top.a[i, i] += i < m
    for lane in range(LANES):
        density += sums[m + 1, 0, lane]
    density += factor(top.a, m)
    return density - 0.5 * top.a[m, m]


@inner
def build(s: Structure, x: Chain, first: tuple[int, int], each: Series, top: Shared) -> float:
    """Build the shared and then the local coefficients from u. Returns GHK's log weight."""
    k, m = len(s.local_row), len(s.shared_row)
    for j in range(m):
        top.margin[j] = x.shared[0, j] / top.step[j]
    mass = construct(top.a, first[1], s.shared_sign, top.margin, x.shared[2], top.v, top.slopes)
    for g in range(len(x.noise) if first[0] < k else 0):
        b, lane = divmod(g, LANES)
        for j in range(m):
            each.v[b, k + j, lane] = top.v[j]
        for j in range(k):
            mean, parent = x.local[0, g, j], s.local_parent[j]
            if parent >= 0:
                mean += x.shared[0, parent] + top.step[parent] * top.v[parent]
            each.margin[b, j, lane] = mean / each.step[b, j, lane]
        mass += construct(
            each.a[b, :, :, lane],
            first[0],
            s.local_sign,
            each.margin[b, :, lane],
            x.local[2, g],
            each.v[b, :, lane],
            each.slopes[b, :, :, lane],
        )
    return mass
