"""The reverse-mode derivatives of `forward`'s two steps."""

import numpy as np

from torchdemand.core.jit.algebra import factor_backward
from torchdemand.core.jit.compiled import inner, span
from torchdemand.core.jit.lanes import LANES, empty, together
from torchdemand.inference.collapse.arrays import Chain, Constants, Series, Shared
from torchdemand.inference.collapse.construction import construct_backward, spread_over_rows
from torchdemand.inference.collapse.quadratic import gather_rows, precision_backward
from torchdemand.inference.collapse.structure import Structure


@inner
def build_backward(
    s: Structure,
    data: Constants,
    x: Chain,
    first: tuple[int, int],
    each: Series,
    top: Shared,
    local_seed: np.ndarray,
    shared_seed: np.ndarray,
    grad: Chain,
) -> None:
    k, m = len(s.local_row), len(s.shared_row)
    d_v, d_margin, d_top_v = np.empty(k + m), np.empty(k + m), np.zeros(m)
    d_value, d_rows = shared_seed.copy(), np.zeros((m, 2))
    for g in range(len(x.noise) if first[0] < k else 0):
        b, lane = divmod(g, LANES)
        margin, v = each.margin[b, :, lane], each.v[b, :, lane]
        for j in range(k + m):
            d_v[j] = local_seed[g, j] * each.step[b, j, lane] if j < k else 0.0
        construct_backward(
            each.a[b, :, :, lane],
            first[0],
            s.local_sign,
            margin,
            v,
            each.slopes[b, :, :, lane],
            d_v,
            grad.local[2, g],
            d_margin,
            each.d_rows[b, :, :, lane],
        )
        for j in range(m):
            d_top_v[j] += d_v[k + j]
        for j in range(first[0], k):
            d_mean = d_margin[j] / each.step[b, j, lane] + local_seed[g, j]
            grad.local[0, g, j] += d_mean
            grad.local[1, g, j] += local_seed[g, j] * data.flip[j] * v[j]
            grad.local[1, g, j] -= d_margin[j] * margin[j] / x.local[1, g, j]
            if s.local_parent[j] >= 0:
                d_value[s.local_parent[j]] += d_mean
    for j in range(first[1], m):
        grad.shared[0, j] += d_value[j]
        grad.shared[1, j] += d_value[j] * data.flip[k + j] * top.v[j]
        d_top_v[j] += d_value[j] * top.step[j]
    d_u = grad.shared[2]
    construct_backward(
        top.a,
        first[1],
        s.shared_sign,
        top.margin,
        top.v,
        top.slopes,
        d_top_v,
        d_u,
        d_margin,
        d_rows,
    )
    for j in range(first[1], m):
        grad.shared[0, j] += d_margin[j] / top.step[j]
        grad.shared[1, j] -= d_margin[j] * top.margin[j] / x.shared[1, j]
    spread_over_rows(d_rows, top.v, top.d_a)


@inner
def integrate_backward(
    s: Structure, data: Constants, x: Chain, each: Series, top: Shared, grad: Chain
) -> None:
    k = len(s.local_row)
    m = len(s.shared_row)
    count, series, periods = x.varying.shape
    width = each.gram.shape[1]
    rows, d_products = np.empty((width, periods)), np.empty((count, width))
    d_rows = np.empty((count, periods))
    d_a = together(empty(k + m + 1, k + m + 1))
    d_gram, d_step, d_residual = empty(width, width), empty(k + m), empty(width)
    d_moment, d_weight = together(empty(width)), empty(1)
    top.d_a[m, m] = -0.5
    factor_backward(top.a, top.d_a, m)
    for b in range(len(each.a)):
        spread_over_rows(together(each.d_rows)[b], together(each.v)[b], d_a)
        for i in range(m + 1):
            for j in range(i, m + 1):
                d_a[k + i, k + j] = top.d_a[i, j]
        factor_backward(together(each.a)[b], d_a, k)
        together(d_weight)[0] = precision_backward(
            together(each.gram)[b],
            data.row,
            together(each.step)[b],
            together(each.residual)[b],
            together(each.weight)[b, 0],
            together(each.moment)[b],
            d_a,
            together(d_gram),
            together(d_step),
            together(d_residual),
            d_moment,
        )
        for g in range(b * LANES, min((b + 1) * LANES, series)):
            lane = g - b * LANES
            pull = 2 * each.weight[b, 0, lane] * d_weight[0, lane] + data.observed[g]
            grad.noise[g] = -pull / x.noise[g]
            for j in range(k):
                grad.local[0, g, j] -= d_residual[data.row[j], lane]
                grad.local[1, g, j] += data.flip[j] * d_step[j, lane]
            for j in range(m):
                grad.shared[0, j] -= d_residual[data.row[k + j], lane]
                grad.shared[1, j] += data.flip[k + j] * d_step[k + j, lane]
            if not count:
                continue
            for i in range(count):
                for j in range(width):
                    d_products[i, j] = d_gram[i, j, lane] + d_gram[j, i, lane]
            gather_rows(x.varying, g, data.mask, data.fixed, rows)
            np.dot(d_products, rows, d_rows)
            for i in range(count):
                for t in span(0, periods):
                    grad.varying[i, g, t] = d_rows[i, t]
