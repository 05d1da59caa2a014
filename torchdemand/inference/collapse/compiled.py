"""The collapsed density and its gradient on the CPU, one chain at a time, in float64."""

import numpy as np

from torchdemand.core.compiled import compiled
from torchdemand.inference.collapse.scalar import (
    construct,
    construct_backward,
    dot,
    factor,
    factor_backward,
)
from torchdemand.inference.collapse.structure import Structure


@compiled
def _gram(rows: np.ndarray, fixed: np.ndarray, fixed_gram: np.ndarray, gram: np.ndarray) -> None:
    varying = rows.shape[0]
    for i in range(varying):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = dot(rows[i], rows[j])
        for j in range(fixed.shape[0]):
            gram[i, varying + j] = gram[varying + j, i] = dot(rows[i], fixed[j])
    for i in range(fixed.shape[0]):
        for j in range(fixed.shape[0]):
            gram[varying + i, varying + j] = fixed_gram[i, j]


@compiled
def _precision(
    gram: np.ndarray,
    row: np.ndarray,
    step: np.ndarray,
    residual: np.ndarray,
    moment: np.ndarray,
    weight: float,
    a: np.ndarray,
) -> None:
    """One series' likelihood as a quadratic form in (v, -1)."""
    last = len(row)
    for i in range(len(residual)):
        moment[i] = dot(gram[i], residual)
    for i in range(last):
        scaled = weight * step[i]
        for j in range(i, last):
            a[i, j] = scaled * step[j] * gram[row[i], row[j]]
        a[i, last] = scaled * moment[row[i]]
    a[last, last] = weight * dot(residual, moment)


@compiled
def _precision_backward(
    gram: np.ndarray,
    row: np.ndarray,
    step: np.ndarray,
    residual: np.ndarray,
    moment: np.ndarray,
    weight: float,
    d_a: np.ndarray,
    d_gram: np.ndarray,
    d_step: np.ndarray,
    d_residual: np.ndarray,
    d_moment: np.ndarray,
) -> float:
    last, corner = len(row), d_a[-1, -1]
    d_weight = corner * dot(residual, moment)
    d_step[:] = 0
    for i in range(len(residual)):
        d_moment[i] = corner * weight * residual[i]
    for i in range(last):
        d_moment[row[i]] += d_a[i, last] * weight * step[i]
    for i in range(len(residual)):
        d_residual[i] = corner * weight * moment[i] + dot(gram[i], d_moment)
        for j in range(len(residual)):
            d_gram[i, j] = d_moment[i] * residual[j]
    for i in range(last):
        scaled, d_scaled = weight * step[i], d_a[i, last] * moment[row[i]]
        for j in range(i, last):
            entry = d_a[i, j] * gram[row[i], row[j]]
            d_gram[row[i], row[j]] += d_a[i, j] * scaled * step[j]
            d_scaled += entry * step[j]
            d_step[j] += entry * scaled
        d_step[i] += d_scaled * weight
        d_weight += d_scaled * step[i]
    return d_weight


@compiled
def _rows_backward(
    rows: np.ndarray, fixed: np.ndarray, d_gram: np.ndarray, i: int, out: np.ndarray
) -> None:
    varying = rows.shape[0]
    out[:] = 0
    for j in range(d_gram.shape[0]):
        other = rows[j] if j < varying else fixed[j - varying]
        weight = d_gram[i, j] + d_gram[j, i]
        for t in range(len(out)):
            out[t] += weight * other[t]


@compiled
def collapse(
    s: Structure,
    fixed: np.ndarray,  # [series, row, period], zero where masked
    fixed_gram: np.ndarray,  # [series, row, row]
    mask: np.ndarray,  # [series, period]
    varying: np.ndarray,  # [row, chain, series, period]
    noise: np.ndarray,  # [chain, series]
    local: np.ndarray,  # [3, chain, series, coefficient]: loc, scale and u
    shared: np.ndarray,  # [3, chain, coefficient]
    first_local: int,
    first_shared: int,
    gradient: bool,
    local_seed: np.ndarray,  # [chain, series, coefficient], or empty
    shared_seed: np.ndarray,  # [chain, coefficient], or empty
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log density by chain, without u's own, and either its gradients or the coefficients.

    Coefficients from `first_local` and `first_shared` on are built from u. Without `gradient`, the
    first slices of the last two results hold their values. With seeds, the gradients are of the
    density plus the seeds times those coefficients.
    """
    (count, chains, series, periods), k, m = varying.shape, len(s.local_row), len(s.shared_row)
    width, size = count + fixed.shape[1], k + m + 1
    row = np.concatenate((s.local_row, s.shared_row))
    flip = np.where(np.concatenate((s.local_sign, s.shared_sign)) < 0, -1.0, 1.0)
    density, d_noise = np.zeros(chains), np.zeros_like(noise)
    d_varying = np.empty((count, chains if gradient else 0, series, periods))
    out_local, out_shared = np.zeros_like(local), np.zeros_like(shared)

    rows, gram = np.empty((series, count, periods)), np.empty((series, width, width))
    residual, moment = np.empty((series, width)), np.empty((series, width))
    a, top = np.zeros((series, size, size)), np.zeros((m + 1, m + 1))
    step, v = np.empty((series, k + m)), np.zeros((series, k + m))
    room, slopes = np.empty((series, k)), np.empty((series, k, 4))
    top_v, top_room, top_slopes, value = np.zeros(m), np.empty(m), np.empty((m, 4)), np.empty(m)
    d_a, d_top, d_gram = np.zeros_like(a), np.zeros_like(top), np.empty((width, width))
    d_v, d_room, d_step = np.empty(k + m), np.zeros(k), np.empty(k + m)
    d_top_v, d_top_room = np.empty(m), np.zeros(m)
    d_residual, d_moment = np.empty(width), np.empty(width)
    observed = mask.sum(1)

    for c in range(chains):
        loc, scale, u = local[0, c], local[1, c], local[2, c]
        top_loc, top_scale = shared[0, c], shared[1, c]
        top[:] = 0
        for g in range(series):
            for i in range(count):
                for t in range(periods):
                    rows[g, i, t] = varying[i, c, g, t] * mask[g, t]
            _gram(rows[g], fixed[g], fixed_gram[g], gram[g])
            residual[g] = 0
            residual[g, s.target_row] = 1
            for j in range(k + m):
                residual[g, row[j]] -= loc[g, j] if j < k else top_loc[j - k]
                step[g, j] = flip[j] * (scale[g, j] if j < k else top_scale[j - k])
            _precision(gram[g], row, step[g], residual[g], moment[g], 1 / noise[c, g] ** 2, a[g])
            for j in range(k):
                a[g, j, j] += 1
            density[c] += factor(a[g], k) - observed[g] * np.log(noise[c, g])
            for i in range(m + 1):
                for j in range(i, m + 1):
                    top[i, j] += a[g, k + i, k + j]
        for j in range(m):
            top[j, j] += 1
            top_room[j] = flip[k + j] * top_loc[j] / top_scale[j]
        density[c] += factor(top, m)
        density[c] -= 0.5 * top[m, m]

        density[c] += construct(
            top, first_shared, s.shared_sign, top_room, shared[2, c], top_v, top_slopes
        )
        for j in range(m):
            value[j] = top_loc[j] + step[0, k + j] * top_v[j]
        for g in range(series):
            for j in range(m):
                v[g, k + j] = top_v[j]
            for j in range(k):
                mean = loc[g, j] + (value[s.local_parent[j]] if s.local_parent[j] >= 0 else 0.0)
                room[g, j] = mean / step[g, j]
            density[c] += construct(a[g], first_local, s.local_sign, room[g], u[g], v[g], slopes[g])
        if not gradient:
            for j in range(m):
                out_shared[0, c, j] = value[j]
            for g in range(series):
                for j in range(k):
                    out_local[0, c, g, j] = step[g, j] * (room[g, j] + v[g, j])
            continue

        d_loc, d_scale, d_u = out_local[0, c], out_local[1, c], out_local[2, c]
        d_top_loc, d_top_scale = out_shared[0, c], out_shared[1, c]
        d_a[:], d_top[:], d_top_v[:] = 0, 0, 0
        seeded = len(shared_seed) > 0
        for j in range(first_shared, m if seeded else 0):
            d_top_loc[j] += shared_seed[c, j]
            d_top_scale[j] += shared_seed[c, j] * flip[k + j] * top_v[j]
            d_top_v[j] += shared_seed[c, j] * step[0, k + j]
        for g in range(series):
            d_v[:] = 0
            for j in range(first_local, k if seeded else 0):
                d_v[j] = local_seed[c, g, j] * step[g, j]
                d_scale[g, j] += local_seed[c, g, j] * flip[j] * v[g, j]
            construct_backward(
                a[g],
                first_local,
                s.local_sign,
                room[g],
                v[g],
                slopes[g],
                d_a[g],
                d_room,
                d_u[g],
                d_v,
            )
            for j in range(m):
                d_top_v[j] += d_v[k + j]
            for j in range(first_local, k):
                d_mean, parent = d_room[j] / step[g, j], s.local_parent[j]
                d_mean += local_seed[c, g, j] if seeded else 0.0
                d_loc[g, j] += d_mean
                d_scale[g, j] -= d_room[j] * room[g, j] / scale[g, j]
                if parent >= 0:
                    d_top_loc[parent] += d_mean
                    d_top_scale[parent] += d_mean * flip[k + parent] * top_v[parent]
                    d_top_v[parent] += d_mean * step[0, k + parent]
        construct_backward(
            top,
            first_shared,
            s.shared_sign,
            top_room,
            top_v,
            top_slopes,
            d_top,
            d_top_room,
            out_shared[2, c],
            d_top_v,
        )
        for j in range(first_shared, m):
            d_top_loc[j] += d_top_room[j] / step[0, k + j]
            d_top_scale[j] -= d_top_room[j] * top_room[j] / top_scale[j]
        d_top[m, m] = -0.5
        factor_backward(top, d_top, m)
        for g in range(series):
            for i in range(m + 1):
                for j in range(i, m + 1):
                    d_a[g, k + i, k + j] = d_top[i, j]
            factor_backward(a[g], d_a[g], k)
            weight = 1 / noise[c, g] ** 2
            d_weight = _precision_backward(
                gram[g],
                row,
                step[g],
                residual[g],
                moment[g],
                weight,
                d_a[g],
                d_gram,
                d_step,
                d_residual,
                d_moment,
            )
            d_noise[c, g] = -(2 * weight * d_weight + observed[g]) / noise[c, g]
            for j in range(k):
                d_loc[g, j] -= d_residual[row[j]]
                d_scale[g, j] += flip[j] * d_step[j]
            for j in range(m):
                d_top_loc[j] -= d_residual[row[k + j]]
                d_top_scale[j] += flip[k + j] * d_step[k + j]
            for i in range(count):
                _rows_backward(rows[g], fixed[g], d_gram, i, d_varying[i, c, g])
    return density, d_varying, d_noise, out_local, out_shared
