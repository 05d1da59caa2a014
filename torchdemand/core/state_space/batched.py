"""The moving baseline's process in plain torch, for any device and any gaps.

Its Kalman filter takes a block of periods in each step. That is still linear in the periods, and
needs few operations. A series that fits in one block needs no filter.
"""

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


def panel_density(grid: Grid, gaps: np.ndarray, residual: Tensor, settings: Tensor) -> Tensor:
    """As `compiled.panel_density`, for `[draw, series, period]`, with `gaps` integrated out."""
    own, shared, noise = split_settings(settings)
    density = settings.new_zeros(len(settings))
    for seen, members in zip(grid.seen, np.split(grid.members, grid.starts[1:-1]), strict=True):
        index = torch.from_numpy(members).to(residual.device)
        density = density + _cluster_density(
            grid, seen, gaps[members], residual[:, index], own, shared, noise[:, index]
        )
    return density


def _cluster_density(
    grid: Grid,
    seen: np.ndarray,
    gaps: np.ndarray,
    residual: Tensor,
    own: Tensor,
    shared: Tensor,
    noise: Tensor,
) -> Tensor:
    """A gap's value is a coefficient with a flat prior, on a column that is one there alone."""
    count, total = noise.shape[1], noise.pow(-2).sum(-1, keepdim=True)
    weight = noise.pow(-2) / total
    mean = (weight[..., None] * residual).sum(1, keepdim=True)
    lacking, periods = gaps.nonzero()
    ragged, among = np.unique(periods, return_inverse=True)
    units = torch.from_numpy(np.arange(len(seen)) == ragged[:, None]).to(residual)
    units = units.expand(len(residual), -1, -1)

    both = torch.cat([(own / total + shared)[:, :PERSISTENCE], own[:, PERSISTENCE:]], -1)
    white_mean, log_root = whiten(grid, seen, both, torch.cat([mean, units], 1))
    density = -0.5 * white_mean[:, 0].square().sum(-1) - log_root
    density = density - int(seen.sum()) * (noise.log().sum(-1) + 0.5 * total.log()[:, 0])
    if count == 1:
        return density
    deviations = (residual - mean) / noise[..., None]
    white, log_root = whiten(grid, seen, own, torch.cat([deviations, units], 1))
    density = density - 0.5 * white[:, :count].square().sum((-2, -1)) - (count - 1) * log_root
    if not len(lacking):
        return density

    series, place = (torch.from_numpy(x).to(residual.device) for x in (lacking, among))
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


def whiten(grid: Grid, seen: np.ndarray, v: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`[draw, row, period]` as independent standard errors of the periods seen, and ½ log|Σ|."""
    at_once = seen.sum() <= (_BLOCK if rows.is_cpu else _ONE_BLOCK)
    return (_factored if at_once else _filtered)(grid, seen, v, rows)


def _factored(grid: Grid, seen: np.ndarray, v: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """By the whole covariance, which is linear in the variances."""
    periods, seasons = np.flatnonzero(seen), len(grid.waves)
    calendar = np.stack([periods, grid.season[periods], grid.clock[periods]]).astype(float)
    time, season, clock = torch.from_numpy(calendar).to(rows.device)[..., None]
    by_lag = torch.from_numpy(grid.spectra @ grid.waves / seasons).to(rows.device)
    lag = (time - time.T).abs()
    yearly = by_lag[:, (season - season.T).abs().long()]
    none = torch.zeros_like(lag)
    by_setting = {WHITE: (lag == 0).to(lag), LEVEL: time.minimum(time.T), TREND: clock * clock.T}
    by_setting |= dict(zip(range(SMOOTH, TREND), yearly, strict=True))
    parts = torch.stack([by_setting.get(at, none) for at in range(PERSISTENCE + 1)])
    passing = v[:, PASSING, None, None] * v[:, PERSISTENCE, None, None] ** lag
    factor = torch.linalg.cholesky_ex(torch.tensordot(v, parts, 1) + passing).L
    rows = rows if seen.all() else rows[..., time[:, 0].long()]
    return torch.linalg.solve_triangular(factor, rows.mT, upper=False).mT, half_log_det(factor)


def _filtered(grid: Grid, seen: np.ndarray, v: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The state is the level, the passing part, the trend's slope, and the yearly effects."""

    def tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(values, dtype=float)).to(rows.device)

    white, level, passing, phi = (v[:, i, None, None] for i in (WHITE, LEVEL, PASSING, PERSISTENCE))
    waves, seasons = tensor(grid.waves), len(grid.waves)
    lag = np.abs(np.subtract.outer(np.arange(seasons), np.arange(seasons)))
    yearly = (v[:, SMOOTH:TREND] @ tensor(grid.spectra) @ waves / seasons)[:, tensor(lag).long()]
    first, second = tensor(np.eye(3 + seasons)[:2])
    diagonal = second * passing[:, 0] + tensor(np.eye(3 + seasons)[2]) * v[:, TREND, None]
    variance = pad(yearly, (3, 0, 3, 0)) + diagonal.diag_embed()
    state = rows.new_zeros(len(v), 3 + seasons, rows.shape[1])

    pieces, log_root, origin = [], v.new_zeros(()), 0
    periods = np.flatnonzero(seen)
    for block in np.array_split(periods, -(-len(periods) // _BLOCK)):
        # What the level and the passing part gain since the origin, where the state stands.
        steps = tensor(block - origin)[:, None]
        kept = phi**steps
        gained_level = level * steps.minimum(steps.T)
        gained_passing = passing * (phi ** (steps - steps.T).abs() - kept * kept.mT)
        seasonal = np.eye(seasons)[grid.season[block]]
        fixed = np.c_[np.ones(len(block)), 0 * block, grid.clock[block], seasonal]
        design = tensor(fixed) + kept * second
        with_state = design @ variance
        covariance = with_state @ design.mT + gained_level + gained_passing
        factor = torch.linalg.cholesky_ex(covariance + white * tensor(np.eye(len(block)))).L
        errors = rows[..., tensor(block).long()].mT - design @ state
        pieces.append(torch.linalg.solve_triangular(factor, errors, upper=False))
        log_root = log_root + half_log_det(factor)

        carry = 1 + (kept[:, -1:] - 1) * second
        gained = gained_level[..., -1:] * first + gained_passing[..., -1:] * second
        gain = torch.linalg.solve_triangular(factor, with_state * carry + gained, upper=False)
        state = carry.mT * state + gain.mT @ pieces[-1]
        variance = carry.mT * variance * carry + gained[:, -1].diag_embed() - gain.mT @ gain
        origin = block[-1]
    return torch.cat(pieces, 1).mT, log_root
