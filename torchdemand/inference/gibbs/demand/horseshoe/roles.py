"""Moving a mean or a scale that many leaves depend on.

Given every local scale it could hardly move. So each leaf first takes one of two roles:

- A follower, whose sd is too small for the data to see, keeps its local scale and its z. Its
  elasticity goes along with the move.
- A holder keeps its elasticity and the size of its z. Its local scale takes up the move.

A leaf holds with probability v / (1 + v), where v is its prior variance times the data's precision.
The roles are auxiliary variables, so that probability is part of the density.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdemand.core.jit.compiled import no_allocation
from torchdemand.core.jit.random import uniform
from torchdemand.inference.gibbs.demand.horseshoe.chain import OF_LEAVES, Chain, Layout


class Roles(NamedTuple):
    """Of the leaves in some rows and columns. Followers and holders are listed apart."""

    holds: np.ndarray  # [equation, price]
    followers: np.ndarray  # [leaf] its v
    holders: np.ndarray  # [leaf, 3] its v, its inverse deviation and its squared local scale
    counts: np.ndarray  # [2] of followers and of holders
    quadratic: np.ndarray  # the log-likelihood's slopes and curvatures, in a stretch and a shift
    row: np.ndarray  # [2, price] space to work in


@no_allocation
def assign(
    roles: Roles, chain: Chain, layout: Layout, rows: np.ndarray, columns: np.ndarray
) -> None:
    data, groups = chain.regressions, chain.groups
    scale = chain.scales.values[OF_LEAVES, chain.scales.at[OF_LEAVES]]
    follows, deviations, quadratic = roles.row[0], roles.row[1], roles.quadratic
    followers = holders = 0
    for index in range(len(quadratic)):
        quadratic[index] = 0.0
    for i in rows:
        g, gram = layout.rows.group[i], data.gram[i]
        weight = 1 / chain.noise.values[i, chain.noise.at[i]] ** 2
        for b in range(len(columns)):
            j = columns[b]
            h, sd = layout.columns.group[j], data.sd[i, j]
            deviation, visible = data.value[i, j] - groups.mean[g, h], weight * gram[j, j] * sd**2
            roles.holds[i, j] = holds = uniform(chain.stream) * (1 + visible) < visible
            follows[b] = sd > 0 and not holds
            deviations[b] = follows[b] * deviation
            if holds:
                roles.holders[holders, 0], roles.holders[holders, 1] = visible, 1 / deviation
                roles.holders[holders, 2] = (sd / (scale * groups.reach[g, h])) ** 2
                holders += 1
            else:
                roles.followers[followers] = visible
                followers += 1
        for b in range(len(columns)):
            if follows[b]:
                j, with_deviations, with_shift = columns[b], 0.0, 0.0
                for c in range(len(columns)):
                    with_deviations += gram[j, np.uint64(columns[c])] * deviations[c]
                    with_shift += gram[j, np.uint64(columns[c])] * follows[c]
                quadratic[0] += weight * data.slope[i, j] * deviations[b]
                quadratic[1] += weight * data.slope[i, j]
                quadratic[2] += weight * with_deviations * deviations[b]
                quadratic[3] += weight * with_deviations
                quadratic[4] += weight * with_shift
    roles.counts[0], roles.counts[1] = followers, holders


@no_allocation
def density(roles: Roles, stretch: float, shift: float) -> float:
    """The leaves' log density, were their typical sd stretched and their mean shifted."""
    more, q = stretch - 1, roles.quadratic
    curved = q[2] * more**2 + 2 * q[3] * more * shift + q[4] * shift**2
    total, product = q[0] * more + q[1] * shift - 0.5 * curved, 1.0
    for leaf in range(roles.counts[0]):
        product *= 1 + roles.followers[leaf] * stretch**2
        if product > 1e100:  # one log serves many leaves
            total, product = total - math.log(product), 1.0
    inverse = 1 / stretch
    for leaf in range(roles.counts[1]):
        # Given the size of its z, a holder's deviation is Cauchy.
        grown = (1 - shift * roles.holders[leaf, 1]) ** 2
        cauchy = stretch + roles.holders[leaf, 2] * grown * inverse
        product *= cauchy * (1 + 1 / (roles.holders[leaf, 0] * grown))
        if not 1e-100 < product < 1e100:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)


@no_allocation
def move_leaves(
    roles: Roles,
    chain: Chain,
    layout: Layout,
    rows: np.ndarray,
    columns: np.ndarray,
    stretch: float,
    shift: float,
) -> None:
    """The leaves' part of that move, which comes before their groups' means change."""
    data, prices = chain.regressions, len(layout.columns.group)
    for i in rows:
        for j in columns:
            mean = chain.groups.mean[layout.rows.group[i], layout.columns.group[j]]
            deviation = data.value[i, j] - mean
            if roles.holds[i, j]:
                data.sd[i, j] *= abs(1 - shift / deviation)
            elif data.sd[i, j] > 0:
                change = shift + (stretch - 1) * deviation
                data.value[i, j] += change
                data.sd[i, j] *= stretch
                for k in range(prices):
                    data.slope[i, k] -= change * data.gram[i, j, k]
