"""Rounds of updates for one chain: every equation, every group, and the global scales."""

import math

import numpy as np

from torchdemand.core.jit.compiled import compiled, no_allocation
from torchdemand.core.jit.random import accept, any_step
from torchdemand.inference.gibbs.demand.horseshoe.centring import (
    Centring,
    draw_centring,
    move_leaves,
    moved_density,
)
from torchdemand.inference.gibbs.demand.horseshoe.chain import GROUPS, LEAVES, Chain, Structure
from torchdemand.inference.gibbs.demand.horseshoe.scan import scan_equation

_STEPS = 9  # Metropolis steps in each move


@compiled
def run_rounds(chain: Chain, structure: Structure, rounds: int) -> None:
    """Update the chain in place."""
    (equations, count), prices = chain.regressions.value.shape, len(structure.columns.group)
    order, matrices = np.empty(count, np.int64), np.empty((3, count + 1, count + 1))
    deviations = np.empty(count)
    centring = Centring(
        np.empty((equations, prices), np.bool_),
        np.empty(equations * prices),
        np.empty((equations * prices, 3)),
        np.empty(2, np.int64),
        np.empty(5),
        np.empty((2, prices)),
    )
    for _ in range(rounds):
        for row in range(equations):
            scan_equation(chain, structure, row, order, matrices, deviations)
        for g, h in structure.groups:
            _move_group(centring, chain, structure, g, h)
        _move_global_scale(centring, chain, structure)
        if structure.has_group_scales:
            _rescale_global_against_local(chain, structure)


@no_allocation
def _log_half_cauchy(local: float) -> float:
    """The log density of log(local) for a half-Cauchy `local`, up to a constant."""
    return -math.log(local + 1 / local)


@no_allocation
def _move_group(centring: Centring, chain: Chain, structure: Structure, g: int, h: int) -> None:
    """Metropolis steps for one group, which cycle through three kinds of proposal.

    They change its mean, its multiplier, or its multiplier together with its mean's deviation from
    the parent's.
    """
    groups, scales, rng = chain.groups, chain.scales, chain.rng
    by_row, by_column = structure.rows, structure.columns
    rows = by_row.members[by_row.starts[g] : by_row.starts[g + 1]]
    columns = by_column.members[by_column.starts[h] : by_column.starts[h + 1]]
    draw_centring(centring, chain, structure, rows, columns)
    multiplier, offset = groups.multiplier[g, h], groups.mean[g, h] - groups.parent_mean[g, h]
    local = multiplier / groups.parent_multiplier[g, h]
    narrowing = (len(rows) * len(columns)) ** -0.5
    own_sd = scales.values[GROUPS, scales.at[GROUPS]] * multiplier
    leaf_sd = scales.values[LEAVES, scales.at[LEAVES]] * multiplier

    stretch, shift, current = 1.0, 0.0, 0.0
    for turn in range(-1, _STEPS):  # turn -1 only evaluates the current point
        new_stretch, new_shift, jacobian = stretch, shift, 1.0
        if turn >= 0 and (turn % 3 == 0 or not structure.has_group_scales):
            of_centred = centring.counts[1] / (stretch * leaf_sd) ** 2
            precision = (stretch * own_sd) ** -2 + of_centred + centring.quadratic[4]
            new_shift += any_step(rng, 1.0, 6.0) / math.sqrt(precision)
        elif turn >= 0:
            new_stretch *= math.exp(any_step(rng, 1.5 * narrowing, 3.0))
            if turn % 3 == 2:
                jacobian = new_stretch / stretch
                new_shift = (offset + shift) * jacobian - offset
        proposed = moved_density(centring, new_stretch, new_shift)
        proposed -= 0.5 * ((offset + new_shift) / (own_sd * new_stretch)) ** 2
        proposed += _log_half_cauchy(local * new_stretch) - math.log(new_stretch)
        if turn < 0 or accept(rng, proposed - current + math.log(jacobian)):
            stretch, shift, current = new_stretch, new_shift, proposed
    move_leaves(centring, chain, structure, rows, columns, stretch, shift)
    groups.mean[g, h] += shift
    groups.multiplier[g, h] *= stretch


@no_allocation
def _move_global_scale(centring: Centring, chain: Chain, structure: Structure) -> None:
    """Metropolis steps on the leaves' global scale."""
    rows, columns, scales = structure.rows.members, structure.columns.members, chain.scales
    values, log_prior = scales.values[LEAVES], scales.log_prior[LEAVES]
    draw_centring(centring, chain, structure, rows, columns)
    at = start = scales.at[LEAVES]
    current = moved_density(centring, 1.0, 0.0) + log_prior[start]
    for _ in range(_STEPS):
        point = at + int(any_step(chain.rng, 2.0, 100.0))
        if 0 <= point < len(values):
            proposed = moved_density(centring, values[point] / values[start], 0.0)
            proposed += log_prior[point]
            if accept(chain.rng, proposed - current):
                at, current = point, proposed
    move_leaves(centring, chain, structure, rows, columns, values[at] / values[start], 0.0)
    scales.at[LEAVES] = at


@no_allocation
def _rescale_global_against_local(chain: Chain, structure: Structure) -> None:
    """Metropolis steps that multiply both global scales and divide every group's multiplier.

    No standard deviation changes, so the acceptance ratio involves only the priors of the scales.
    """
    groups, scales = chain.groups, chain.scales
    first, second, values = scales.at[LEAVES], scales.at[GROUPS], scales.values[LEAVES]
    offset, current = 0, 0.0
    for turn in range(-1, _STEPS):
        new_offset = offset + int(any_step(chain.rng, 4.0, 50.0)) if turn >= 0 else 0
        if min(first, second) + new_offset < 0 or max(first, second) + new_offset >= len(values):
            continue
        proposed = scales.log_prior[LEAVES, first + new_offset]
        proposed += scales.log_prior[GROUPS, second + new_offset]
        for g, h in structure.groups:
            local = groups.multiplier[g, h] / groups.parent_multiplier[g, h]
            proposed += _log_half_cauchy(local * values[first] / values[first + new_offset])
        if turn < 0 or accept(chain.rng, proposed - current):
            offset, current = new_offset, proposed
    for g, h in structure.groups:
        groups.multiplier[g, h] *= values[first] / values[first + offset]
    scales.at[LEAVES], scales.at[GROUPS] = first + offset, second + offset
