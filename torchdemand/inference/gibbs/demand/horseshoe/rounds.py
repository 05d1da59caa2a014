"""A round of one chain: the leaves, each group, and the global scales."""

import math

import numpy as np

from torchdemand.core.jit.compiled import compiled, no_allocation
from torchdemand.core.jit.random import accept, any_step
from torchdemand.inference.gibbs.demand.horseshoe.chain import OF_GROUPS, OF_LEAVES, Chain, Layout
from torchdemand.inference.gibbs.demand.horseshoe.roles import Roles, assign, density, move_leaves
from torchdemand.inference.gibbs.demand.horseshoe.scan import scan

_TRIES = 9  # Metropolis steps in each move


@compiled
def run_rounds(chain: Chain, layout: Layout, rounds: int) -> None:
    """Update the chain in place."""
    (equations, count), prices = chain.regressions.value.shape, len(layout.columns.group)
    order, matrices = np.empty(count, np.int64), np.empty((3, count + 1, count + 1))
    deviations = np.empty(count)
    roles = Roles(
        np.empty((equations, prices), np.bool_),
        np.empty(equations * prices),
        np.empty((equations * prices, 3)),
        np.empty(2, np.int64),
        np.empty(5),
        np.empty((2, prices)),
    )
    for _ in range(rounds):
        for row in range(equations):
            scan(chain, layout, row, order, matrices, deviations)
        for g in range(layout.filled.shape[0] if layout.has_means else 0):
            for h in range(layout.filled.shape[1]):
                if layout.filled[g, h]:
                    _move_group(roles, chain, layout, g, h)
        _move_scale(roles, chain, layout)
        if layout.has_reaches:
            _trade(chain, layout)


@no_allocation
def _log_half_cauchy(local: float) -> float:
    """The density of its log."""
    return -math.log(local + 1 / local)


@no_allocation
def _move_group(roles: Roles, chain: Chain, layout: Layout, g: int, h: int) -> None:
    """In turn its mean, its reach, and its reach together with its mean's own deviation."""
    groups, scales, stream = chain.groups, chain.scales, chain.stream
    rows = layout.rows.members[layout.rows.starts[g] : layout.rows.starts[g + 1]]
    columns = layout.columns.members[layout.columns.starts[h] : layout.columns.starts[h + 1]]
    assign(roles, chain, layout, rows, columns)
    reach, offset = groups.reach[g, h], groups.mean[g, h] - groups.parent_mean[g, h]
    local, narrowing = reach / groups.parent_reach[g, h], (len(rows) * len(columns)) ** -0.5
    own_sd = scales.values[OF_GROUPS, scales.at[OF_GROUPS]] * reach
    leaf_sd = scales.values[OF_LEAVES, scales.at[OF_LEAVES]] * reach

    stretch, shift, current = 1.0, 0.0, 0.0
    for turn in range(-1, _TRIES):
        new_stretch, new_shift, jacobian = stretch, shift, 1.0
        if turn >= 0 and (turn % 3 == 0 or not layout.has_reaches):
            by_holders = roles.counts[1] / (stretch * leaf_sd) ** 2
            precision = (stretch * own_sd) ** -2 + by_holders + roles.quadratic[4]
            new_shift += any_step(stream, 1.0, 6.0) / math.sqrt(precision)
        elif turn >= 0:
            new_stretch *= math.exp(any_step(stream, 1.5 * narrowing, 3.0))
            if turn % 3 == 2:
                jacobian = new_stretch / stretch
                new_shift = (offset + shift) * jacobian - offset
        proposed = density(roles, new_stretch, new_shift)
        proposed -= 0.5 * ((offset + new_shift) / (own_sd * new_stretch)) ** 2
        proposed += _log_half_cauchy(local * new_stretch) - math.log(new_stretch)
        if turn < 0 or accept(stream, proposed - current + math.log(jacobian)):
            stretch, shift, current = new_stretch, new_shift, proposed
    move_leaves(roles, chain, layout, rows, columns, stretch, shift)
    groups.mean[g, h] += shift
    groups.reach[g, h] *= stretch


@no_allocation
def _move_scale(roles: Roles, chain: Chain, layout: Layout) -> None:
    """The leaves' global scale."""
    rows, columns, scales = layout.rows.members, layout.columns.members, chain.scales
    values, log_prior = scales.values[OF_LEAVES], scales.log_prior[OF_LEAVES]
    assign(roles, chain, layout, rows, columns)
    at = start = scales.at[OF_LEAVES]
    current = density(roles, 1.0, 0.0) + log_prior[start]
    for _ in range(_TRIES):
        rung = at + int(any_step(chain.stream, 2.0, 100.0))
        if 0 <= rung < len(values):
            proposed = density(roles, values[rung] / values[start], 0.0) + log_prior[rung]
            if accept(chain.stream, proposed - current):
                at, current = rung, proposed
    move_leaves(roles, chain, layout, rows, columns, values[at] / values[start], 0.0)
    scales.at[OF_LEAVES] = at


@no_allocation
def _trade(chain: Chain, layout: Layout) -> None:
    """Both global scales against every group's reach, which leaves all standard deviations."""
    groups, scales = chain.groups, chain.scales
    first, second, values = scales.at[OF_LEAVES], scales.at[OF_GROUPS], scales.values[OF_LEAVES]
    climbed, current = 0, 0.0
    for turn in range(-1, _TRIES):
        climb = climbed + int(any_step(chain.stream, 4.0, 50.0)) if turn >= 0 else 0
        if min(first, second) + climb < 0 or max(first, second) + climb >= len(values):
            continue
        proposed = scales.log_prior[OF_LEAVES, first + climb]
        proposed += scales.log_prior[OF_GROUPS, second + climb]
        for g in range(layout.filled.shape[0]):
            for h in range(layout.filled.shape[1]):
                if layout.filled[g, h]:
                    local = groups.reach[g, h] / groups.parent_reach[g, h]
                    proposed += _log_half_cauchy(local * values[first] / values[first + climb])
        if turn < 0 or accept(chain.stream, proposed - current):
            climbed, current = climb, proposed
    for g in range(layout.filled.shape[0]):
        for h in range(layout.filled.shape[1]):
            if layout.filled[g, h]:
                groups.reach[g, h] *= values[first] / values[first + climbed]
    scales.at[OF_LEAVES], scales.at[OF_GROUPS] = first + climbed, second + climbed
