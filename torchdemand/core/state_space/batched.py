"""The moving baseline's process in plain torch, for any device and any gaps.

Its Kalman filter takes a block of periods in each step. That is still linear in the periods, and
needs few operations. A series that fits in one block needs no filter.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.covariance import half_log_det
from torchdemand.core.state_space.process import (
    LEVEL,
    PASSING,
    PERSISTENCE,
    SMOOTH,
    TREND,
    WHITE,
    Grid,
    hartley_basis,
    yearly_spectra,
)

_BLOCK = 64
_ONE_BLOCK = 320  # on an accelerator, up to this many periods are factored at once


class Cluster(NamedTuple):
    """One cluster's part of a `Grid`, as tensors, so that its density needs no NumPy."""

    members: Tensor  # [series]
    periods: Tensor  # [period] those in which any of its series has data
    season: Tensor  # [period]
    clock: Tensor  # [period]
    yearly: Tensor  # [3, season] each yearly part's covariance between seasons so far apart
    ragged: Tensor  # [ragged, period] true in one period that some of its series lack
    gaps: Tensor  # [2, gap] the series, among `members`, and the row of `ragged`


def clusters_of(grid: Grid, gaps: np.ndarray, device: torch.device) -> list[Cluster]:
    """`gaps` is `[series, period]`, as `Grid.gaps` gives it."""
    clusters, yearly = [], grid.spectra @ grid.waves / len(grid.waves)
    for seen, members in zip(grid.seen, np.split(grid.members, grid.starts[1:-1]), strict=True):
        lacking, periods = gaps[members][:, seen].nonzero()
        ragged, among = np.unique(periods, return_inverse=True)
        calendar = np.flatnonzero(seen), grid.season[seen], grid.clock[seen], yearly
        holes = np.arange(seen.sum()) == ragged[:, None], np.stack([lacking, among])
        arrays = (members, *calendar, *holes)
        clusters.append(Cluster(*(torch.from_numpy(x.copy()).to(device) for x in arrays)))
    return clusters


def split_settings(settings: Tensor) -> tuple[Tensor, ...]:
    """The settings of a series' own copy, those of the shared copy, and each series' noise."""
    return settings.tensor_split([PERSISTENCE + 1, 2 * PERSISTENCE + 2], -1)


def simulate(v: Tensor, z: Tensor, season: np.ndarray, clock: np.ndarray) -> tuple[Tensor, Tensor]:
    """Copies of the process without their white noise, and that noise, at the settings v.

    z is standard normal, `[draw, copy, 3 periods + seasons + 1]`.
    """
    length, seasons = len(season), z.shape[-1] - 3 * len(season) - 1
    errors, steps, shocks, waves, slope = z.split([length] * 3 + [seasons, 1], -1)
    phi = v[:, PERSISTENCE, None, None]
    root = {part: v[:, part, None, None].sqrt() for part in (WHITE, LEVEL, PASSING, TREND)}
    level = pad(steps[..., 1:], (1, 0)).cumsum(-1)
    passing = torch.cat([shocks[..., :1], (1 - phi**2).sqrt() * shocks[..., 1:]], -1)
    for span in (2**power for power in range((length - 1).bit_length())):
        passing = passing + phi**span * pad(passing[..., :-span], (span, 0))
    index, time = (torch.from_numpy(x).to(z.device) for x in (season, clock))
    basis = torch.from_numpy(hartley_basis(seasons)).to(z)
    spectrum = v[:, None, SMOOTH:TREND] @ torch.from_numpy(yearly_spectra(seasons)).to(z)
    yearly = ((spectrum.sqrt() * waves) @ basis)[..., index]
    moving = root[LEVEL] * level + root[PASSING] * passing + root[TREND] * slope * time
    return moving + yearly, root[WHITE] * errors


def panel_density(clusters: list[Cluster], residual: Tensor, settings: Tensor) -> Tensor:
    """As `compiled.panel_density`, for `[draw, series, period]`, with the gaps integrated out."""
    own, shared, noise = split_settings(settings)
    density = settings.new_zeros(len(settings))
    for each in clusters:
        rows = residual.index_select(1, each.members)
        rows = rows if len(each.periods) == rows.shape[-1] else rows[..., each.periods]
        density = density + _cluster_density(each, rows, own, shared, noise[:, each.members])
    return density


def _cluster_density(
    cluster: Cluster, residual: Tensor, own: Tensor, shared: Tensor, noise: Tensor
) -> Tensor:
    """A gap's value is a coefficient with a flat prior, on a column that is one there alone."""
    count, total = noise.shape[1], noise.pow(-2).sum(-1, keepdim=True)
    weight = noise.pow(-2) / total
    mean = (weight[..., None] * residual).sum(1, keepdim=True)
    units = cluster.ragged.to(residual).expand(len(residual), -1, -1)

    both = torch.cat([(own / total + shared)[:, :PERSISTENCE], own[:, PERSISTENCE:]], -1)
    white_mean, log_root = whiten(cluster, both, torch.cat([mean, units], 1))
    density = -0.5 * white_mean[:, 0].square().sum(-1) - log_root
    density = density - residual.shape[-1] * (noise.log().sum(-1) + 0.5 * total.log()[:, 0])
    if count == 1:
        return density
    deviations = (residual - mean) / noise[..., None]
    white, log_root = whiten(cluster, own, torch.cat([deviations, units], 1))
    density = density - 0.5 * white[:, :count].square().sum((-2, -1)) - (count - 1) * log_root
    series, place = cluster.gaps
    if not len(series):
        return density

    by_mean, by_own = white_mean[:, 1:] @ white_mean.mT, white[:, count:] @ white.mT
    share, root = weight[:, series], noise[:, series].reciprocal()
    linear = share * by_mean[:, place, 0] + root * by_own[:, place, series]
    pairs = share[:, :, None] * share[:, None]
    apart = (series[:, None] == series) * root[:, :, None] ** 2 - total[..., None] * pairs
    precision = pairs * by_mean[:, place[:, None], 1 + place]
    precision = precision + apart * by_own[:, place[:, None], count + place]
    factor = torch.linalg.cholesky_ex(precision).L
    explained = torch.linalg.solve_triangular(factor, linear[..., None], upper=False)
    return density + 0.5 * explained.square().sum((-2, -1)) - half_log_det(factor)


def whiten(cluster: Cluster, v: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`[draw, row, period]` as independent standard errors, and ½ log|Σ|."""
    at_once = rows.shape[-1] <= (_BLOCK if rows.is_cpu else _ONE_BLOCK)
    return (_factored if at_once else _filtered)(cluster, v, rows)


def _factored(cluster: Cluster, v: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """By the whole covariance, which is linear in the variances."""
    time, clock = cluster.periods.double()[:, None], cluster.clock.double()[:, None]
    lag = (time - time.T).abs()
    yearly = cluster.yearly.double()[:, (cluster.season[:, None] - cluster.season).abs()]
    none = torch.zeros_like(lag)
    by_setting = {WHITE: (lag == 0).to(lag), LEVEL: time.minimum(time.T), TREND: clock * clock.T}
    by_setting |= dict(zip(range(SMOOTH, TREND), yearly, strict=True))
    parts = torch.stack([by_setting.get(at, none) for at in range(PERSISTENCE + 1)])
    passing = v[:, PASSING, None, None] * v[:, PERSISTENCE, None, None] ** lag
    factor = torch.linalg.cholesky_ex(torch.tensordot(v, parts, 1) + passing).L
    return torch.linalg.solve_triangular(factor, rows.mT, upper=False).mT, half_log_det(factor)


def _filtered(cluster: Cluster, v: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The state is the level, the passing part, the trend's slope, and the yearly effects."""
    white, level, passing, phi = (v[:, i, None, None] for i in (WHITE, LEVEL, PASSING, PERSISTENCE))
    season = torch.arange(cluster.yearly.shape[1], device=v.device)
    yearly = (v[:, SMOOTH:TREND] @ cluster.yearly.double())[:, (season[:, None] - season).abs()]
    unit = torch.eye(3 + len(season), dtype=v.dtype, device=v.device)
    first, second, third = unit[:3]
    diagonal = second * passing[:, 0] + third * v[:, TREND, None]
    variance = pad(yearly, (3, 0, 3, 0)) + diagonal.diag_embed()
    state = rows.new_zeros(len(v), len(unit), rows.shape[1])
    loadings = first + third * cluster.clock[:, None] + unit[3 + cluster.season]

    pieces, log_root, origin = [], v.new_zeros(()), v.new_zeros(())
    count = -(-rows.shape[-1] // _BLOCK)
    blocks = (x.tensor_split(count, -2) for x in (cluster.periods[:, None], loadings, rows.mT))
    for periods, fixed, values in zip(*blocks, strict=True):
        # What the level and the passing part gain since the origin, where the state stands.
        steps = periods.double() - origin
        kept = phi**steps
        gained_level = level * steps.minimum(steps.T)
        gained_passing = passing * (phi ** (steps - steps.T).abs() - kept * kept.mT)
        design = fixed + kept * second
        with_state = design @ variance
        covariance = with_state @ design.mT + gained_level + gained_passing
        factor = torch.linalg.cholesky_ex(covariance + white * (steps == steps.T)).L
        pieces.append(torch.linalg.solve_triangular(factor, values - design @ state, upper=False))
        log_root = log_root + half_log_det(factor)

        carry = 1 + (kept[:, -1:] - 1) * second
        gained = gained_level[..., -1:] * first + gained_passing[..., -1:] * second
        gain = torch.linalg.solve_triangular(factor, with_state * carry + gained, upper=False)
        state = carry.mT * state + gain.mT @ pieces[-1]
        variance = carry.mT * variance * carry + gained[:, -1].diag_embed() - gain.mT @ gain
        origin = periods[-1]
    return torch.cat(pieces, 1).mT, log_root
