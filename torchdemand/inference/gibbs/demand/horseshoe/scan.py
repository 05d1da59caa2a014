"""One equation's noise, local scales and coefficients, with the coefficients integrated out."""

import math

import numpy as np

from torchdemand.core.jit.algebra import dot, factor
from torchdemand.core.jit.compiled import no_allocation, span
from torchdemand.core.jit.random import accept, any_step, in_disc, normal, uniform
from torchdemand.inference.gibbs.demand.horseshoe.chain import OF_LEAVES, Chain, Layout

_LARGEST_PRECISION = 1e200


@no_allocation
def scan(
    chain: Chain, layout: Layout, row: int, order: np.ndarray, matrices: np.ndarray, x: np.ndarray
) -> None:
    """Visit the leaves in a random order. The last three arguments are space to work in.

    A Cholesky factor integrates out all that come before a leaf. So back-substitution can update
    each local scale with its own elasticity, and all those yet to be drawn, integrated out.
    """
    data, groups, stream = chain.regressions, chain.groups, chain.stream
    value, sd, gram = data.value[row], data.sd[row], data.gram[row]
    count, prices, g = len(value), len(layout.columns.group), layout.rows.group[row]
    others = count - prices
    for a in range(others):
        order[a], value[prices + a] = prices + a, data.centre[row, a]
    for j in range(prices):
        swap = others + int(uniform(stream) * (j + 1))
        order[others + j] = order[swap]
        order[swap] = j
        value[j] = groups.mean[g, layout.columns.group[j]] if sd[j] > 0 else 0.0

    # The normal equations of the deviations from those prior means, in that order.
    ordered, squares = matrices[0], gram[count, count] - dot(gram[count, :count], value)
    for a in range(count):
        j = order[a]
        for b in span(a, count):
            ordered[a, b] = gram[j, np.uint64(order[b])]
        ordered[a, count] = gram[j, count] - dot(gram[j, :count], value)
        squares -= value[j] * ordered[a, count]
    ordered[count, count] = squares
    root = matrices[_factor_with_noise(chain, layout, row, order, matrices)]

    weight = chain.noise.values[row, chain.noise.at[row]] ** -2
    scale = chain.scales.values[OF_LEAVES, chain.scales.at[OF_LEAVES]]
    for a in range(count - 1, -1, -1):
        j = order[a]
        white = root[a, count] - dot(root[a, a + 1 : count], x[a + 1 :])
        if a < others:
            x[a] = (white + normal(stream)) / root[a, a]
        elif sd[j] > 0:
            # Not from the pivot, in which a narrow prior would swamp the data.
            precision = weight * ordered[a, a]
            for b in range(a):
                precision -= root[b, a] ** 2
            precision, linear = max(precision, 0.0), white * root[a, a]
            typical = scale * groups.reach[g, layout.columns.group[j]]
            sd[j] = _local_step(stream, sd[j], typical, precision, linear)
            variance = sd[j] ** 2 / (1 + precision * sd[j] ** 2)
            x[a] = variance * linear + math.sqrt(variance) * normal(stream)
        else:
            x[a] = 0.0
        value[j] += x[a]
    for j in range(prices):
        data.slope[row, j] = gram[j, count] - dot(gram[j, :count], value)


@no_allocation
def _factor_with_noise(
    chain: Chain, layout: Layout, row: int, order: np.ndarray, matrices: np.ndarray
) -> int:
    """Factor the posterior precision, after any step on the noise. Returns where it now is."""
    noise, sd, ordered = chain.noise, chain.regressions.sd[row], matrices[0]
    count, rung, current, place = len(sd), noise.at[row], 0.0, 1
    for turn in range(1, 3):
        root, weight = matrices[turn], noise.values[row, rung] ** -2
        for a in range(count + 1):
            for b in span(a, count + 1):
                root[a, b] = weight * ordered[a, b]
        for a in range(count):
            root[a, a] += min(1 / sd[order[a]] ** 2, _LARGEST_PRECISION)
        density = factor(root, count) - 0.5 * root[count, count]
        density += noise.log_prior[row, rung] + 0.5 * layout.counts[row] * math.log(weight)
        if turn == 1 or accept(chain.stream, density - current):
            noise.at[row], current, place = rung, density, turn
        rung += int(any_step(chain.stream, 2.0, 25.0))
        if not (layout.moves_noise and 0 <= rung < noise.values.shape[1]):
            break
    return place


@no_allocation
def _local_step(
    stream: np.ndarray, sd: float, typical: float, precision: float, linear: float
) -> float:
    """A Metropolis step on a half-Cauchy sd, under exp(linear x - precision x² / 2) for its x.

    It proposes from the prior or from a half-Cauchy as wide as the data suggest, by their rough
    odds, so that an elasticity can leave its group's mean or join it in one step.
    """
    usual = typical**2
    wide = usual + (precision + linear**2) / (precision**2 + 1e-200)
    shrunk, free = 1 / (1 + usual * precision), 1 / (1 + wide * precision)
    gain = min(0.5 * linear**2 * (wide * free - usual * shrunk), 50.0)
    odds = math.exp(gain) * math.sqrt(free * usual / (shrunk * wide))
    share = 0.02 + 0.96 * odds / (1 + odds)
    across, along = in_disc(stream)
    old, new = sd**2, (wide if uniform(stream) < share else usual) * (across / along) ** 2

    # The proposal's density over the prior's, at both points.
    widening = share * math.sqrt(wide / usual)
    at_old = 1 - share + widening * (usual + old) / (wide + old)
    at_new = 1 - share + widening * (usual + new) / (wide + new)
    kept_old, kept_new = 1 / (1 + old * precision), 1 / (1 + new * precision)
    fit = math.exp(0.5 * linear**2 * (new - old) * kept_old * kept_new)
    ratio = fit * math.sqrt(kept_new / kept_old) * at_old / at_new
    return math.sqrt(new) if uniform(stream) < ratio else sd
