"""The collapsed density and its gradient on the CPU, one chain at a time, in float64.

The series' algebra runs on blocks of `LANES` series at once. Lanes past the last series hold no
data, and so add nothing.
"""

from typing import NamedTuple

import numpy as np

from torchdemand.core.algebra import factor, factor_backward
from torchdemand.core.compiled import compiled, span
from torchdemand.core.lanes import LANES, empty, together
from torchdemand.inference.collapse.construction import (
    construct,
    construct_backward,
    spread_over_rows,
)
from torchdemand.inference.collapse.quadratic import (
    fill_gram,
    gather_rows,
    precision,
    precision_backward,
)
from torchdemand.inference.collapse.structure import Structure


class Constants(NamedTuple):
    """What stays the same throughout a fit."""

    fixed: np.ndarray  # [series, row, period], zero where masked
    fixed_gram: np.ndarray  # [series, row, row]
    mask: np.ndarray  # [series, period]
    observed: np.ndarray  # [series]
    row: np.ndarray  # [coefficient], the local ones first
    flip: np.ndarray  # [coefficient], -1 where negative, else 1


class _Chain(NamedTuple):
    """What one chain's density is a function of, or its gradients by the same."""

    varying: np.ndarray  # [row, series, period]
    noise: np.ndarray  # [series]
    local: np.ndarray  # [3, series, coefficient]: loc, scale and u
    shared: np.ndarray  # [3, coefficient]


class _Series(NamedTuple):
    """One chain's series, each `[block, ..., lane]`."""

    gram: np.ndarray
    step: np.ndarray  # sign times scale
    residual: np.ndarray  # the target less the prior means, as a combination of rows
    weight: np.ndarray  # one over the noise's variance
    moment: np.ndarray
    a: np.ndarray
    room: np.ndarray
    v: np.ndarray
    slopes: np.ndarray
    d_rows: np.ndarray


class _Shared(NamedTuple):
    """One chain's shared block."""

    a: np.ndarray
    step: np.ndarray
    room: np.ndarray
    v: np.ndarray
    slopes: np.ndarray
    d_a: np.ndarray


@compiled
def collapse(
    start: int,
    stop: int,
    s: Structure,
    data: Constants,
    varying: np.ndarray,  # [chain, row, series, period]
    sources: np.ndarray,  # [chain, source]
    first: tuple[int, int],
    local: np.ndarray,  # [chain, series, coefficient]
    shared: np.ndarray,  # [chain, coefficient]
    d_varying: np.ndarray,
    d_sources: np.ndarray,
    density: np.ndarray,  # [chain]
) -> None:
    """`collapse_chain` for chains `start` to `stop`."""
    work = workspace(s, data, varying.shape[1])
    for c in range(start, stop):
        density[c] = collapse_chain(
            s,
            data,
            work,
            varying[c],
            sources[c],
            first,
            local[c],
            shared[c],
            d_varying[c],
            d_sources[c],
        )


@compiled
def collapse_chain(
    s: Structure,
    data: Constants,
    work: tuple[_Series, _Shared],
    varying: np.ndarray,
    sources: np.ndarray,
    first: tuple[int, int],
    local: np.ndarray,
    shared: np.ndarray,
    d_varying: np.ndarray,
    d_sources: np.ndarray,
) -> float:
    """The log density, without u's own. `d_varying` is set, and `d_sources` added to.

    If `d_sources` is empty, the coefficients from `first` on are written to `local` and `shared`.
    Otherwise those are read: the gradients are of the density plus their products with the
    coefficients.
    """
    x, (each, top) = _blank(varying, s), work
    _gather(sources, s.noise_at, x.noise)
    _gather(sources, s.local_at.ravel(), x.local.ravel())
    _gather(sources, s.shared_at.ravel(), x.shared.ravel())
    density = _integrate(s, data, x, each, top) + _build(s, x, first, each, top)
    if not len(d_sources):
        _write(each, top, local, shared)
        return density
    grad = _blank(d_varying, s)
    _build_backward(s, data, x, first, each, top, local, shared, grad)
    _integrate_backward(s, data, x, each, top, grad)
    _scatter(grad.noise, s.noise_at, d_sources)
    _scatter(grad.local.ravel(), s.local_at.ravel(), d_sources)
    _scatter(grad.shared.ravel(), s.shared_at.ravel(), d_sources)
    return density


@compiled
def workspace(s: Structure, data: Constants, varying: int) -> tuple[_Series, _Shared]:
    k, m, blocks = len(s.local_row), len(s.shared_row), -(-len(data.mask) // LANES)
    width = varying + data.fixed.shape[1]
    each = _Series(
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
    for unwritten in (each.gram[-1].ravel(), each.step[-1].ravel(), each.residual[-1].ravel()):
        unwritten[:] = 0
    each.weight[:], each.v[:], each.d_rows[:] = 0, 0, 0
    square = (m + 1, m + 1)
    top = _Shared(
        np.zeros(square), np.zeros(m), np.zeros(m), np.zeros(m), np.zeros((m, 4)), np.zeros(square)
    )
    return each, top


@compiled
def _blank(varying: np.ndarray, s: Structure) -> _Chain:
    return _Chain(
        varying, np.zeros(len(s.noise_at)), np.zeros(s.local_at.shape), np.zeros(s.shared_at.shape)
    )


@compiled
def _gather(sources: np.ndarray, at: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(at)):
        out[i] = sources[at[i]]


@compiled
def _scatter(grad: np.ndarray, at: np.ndarray, d_sources: np.ndarray) -> None:
    for i in range(len(at)):
        d_sources[at[i]] += grad[i]


@compiled
def _write(each: _Series, top: _Shared, local: np.ndarray, shared: np.ndarray) -> None:
    for j in range(len(shared)):
        shared[j] = top.step[j] * (top.room[j] + top.v[j])
    for g in range(len(local)):
        b, lane = divmod(g, LANES)
        for j in range(local.shape[1]):
            local[g, j] = each.step[b, j, lane] * (each.room[b, j, lane] + each.v[b, j, lane])


@compiled
def _integrate(s: Structure, data: Constants, x: _Chain, each: _Series, top: _Shared) -> float:
    """Factor the arrowhead precision. Returns the Gaussian marginal likelihood's log."""
    k, m, (count, series, periods) = len(s.local_row), len(s.shared_row), x.varying.shape
    width, density = each.gram.shape[1], 0.0
    rows, products = np.empty((width, periods)), np.empty((count, width))
    # The last row collects the log determinants.
    sums = empty(m + 2, m + 1)
    sums[:] = 0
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
    density += sums[m + 1, 0].sum() + factor(top.a, m)
    return density - 0.5 * top.a[m, m]


@compiled
def _build(s: Structure, x: _Chain, first: tuple[int, int], each: _Series, top: _Shared) -> float:
    """Build the shared coefficients from u, and then the local ones. Returns their log mass."""
    k, m = len(s.local_row), len(s.shared_row)
    for j in range(m):
        top.room[j] = x.shared[0, j] / top.step[j]
    mass = construct(top.a, first[1], s.shared_sign, top.room, x.shared[2], top.v, top.slopes)
    for g in range(len(x.noise) if first[0] < k else 0):
        b, lane = divmod(g, LANES)
        for j in range(m):
            each.v[b, k + j, lane] = top.v[j]
        for j in range(k):
            mean, parent = x.local[0, g, j], s.local_parent[j]
            if parent >= 0:
                mean += x.shared[0, parent] + top.step[parent] * top.v[parent]
            each.room[b, j, lane] = mean / each.step[b, j, lane]
        mass += construct(
            each.a[b, :, :, lane],
            first[0],
            s.local_sign,
            each.room[b, :, lane],
            x.local[2, g],
            each.v[b, :, lane],
            each.slopes[b, :, :, lane],
        )
    return mass


@compiled
def _build_backward(
    s: Structure,
    data: Constants,
    x: _Chain,
    first: tuple[int, int],
    each: _Series,
    top: _Shared,
    local_seed: np.ndarray,
    shared_seed: np.ndarray,
    grad: _Chain,
) -> None:
    k, m = len(s.local_row), len(s.shared_row)
    d_v, d_room, d_top_v = np.empty(k + m), np.empty(k + m), np.zeros(m)
    d_value, d_rows = shared_seed.copy(), np.zeros((m, 2))
    for g in range(len(x.noise) if first[0] < k else 0):
        b, lane = divmod(g, LANES)
        room, v = each.room[b, :, lane], each.v[b, :, lane]
        for j in range(k + m):
            d_v[j] = local_seed[g, j] * each.step[b, j, lane] if j < k else 0.0
        construct_backward(
            each.a[b, :, :, lane],
            first[0],
            s.local_sign,
            room,
            v,
            each.slopes[b, :, :, lane],
            d_v,
            grad.local[2, g],
            d_room,
            each.d_rows[b, :, :, lane],
        )
        for j in range(m):
            d_top_v[j] += d_v[k + j]
        for j in range(first[0], k):
            d_mean = d_room[j] / each.step[b, j, lane] + local_seed[g, j]
            grad.local[0, g, j] += d_mean
            grad.local[1, g, j] += local_seed[g, j] * data.flip[j] * v[j]
            grad.local[1, g, j] -= d_room[j] * room[j] / x.local[1, g, j]
            if s.local_parent[j] >= 0:
                d_value[s.local_parent[j]] += d_mean
    for j in range(first[1], m):
        grad.shared[0, j] += d_value[j]
        grad.shared[1, j] += d_value[j] * data.flip[k + j] * top.v[j]
        d_top_v[j] += d_value[j] * top.step[j]
    d_u = grad.shared[2]
    construct_backward(
        top.a, first[1], s.shared_sign, top.room, top.v, top.slopes, d_top_v, d_u, d_room, d_rows
    )
    for j in range(first[1], m):
        grad.shared[0, j] += d_room[j] / top.step[j]
        grad.shared[1, j] -= d_room[j] * top.room[j] / x.shared[1, j]
    spread_over_rows(d_rows, top.v, top.d_a)


@compiled
def _integrate_backward(
    s: Structure, data: Constants, x: _Chain, each: _Series, top: _Shared, grad: _Chain
) -> None:
    k, m, (count, series, periods) = len(s.local_row), len(s.shared_row), x.varying.shape
    width = each.gram.shape[1]
    rows, d_products = np.empty((width, periods)), np.empty((count, width))
    d_rows, d_a = np.empty((count, periods)), together(empty(k + m + 1, k + m + 1))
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
