"""The collapsed update of one equation's noise, local scales and coefficients."""

import math

import numpy as np

from torchdemand.core.jit.algebra import dot, factor
from torchdemand.core.jit.compiled import no_allocation, span
from torchdemand.core.jit.random import accept, any_step, in_disc, normal, uniform
from torchdemand.inference.gibbs.demand.horseshoe.chain import LEAVES, Chain, Structure

_LARGEST_PRECISION = 1e200


@no_allocation
def scan_equation(
    chain: Chain,
    structure: Structure,
    row: int,
    order: np.ndarray,
    matrices: np.ndarray,
    x: np.ndarray,
) -> None:
    """Update each leaf's local scale and then draw its elasticity, in a random order.

    A row of the Cholesky factor gives one coefficient's conditional with all earlier ones
    integrated out. So during back-substitution each local scale is updated with its own elasticity,
    and all that are yet to be drawn, integrated out. The last three arguments are scratch space.
    """
    data, groups, rng = chain.regressions, chain.groups, chain.rng
    value, sd, gram = data.value[row], data.sd[row], data.gram[row]
    count, prices, g = len(value), len(structure.columns.group), structure.rows.group[row]
    others = count - prices
    for a in range(others):
        order[a], value[prices + a] = prices + a, data.centre[row, a]
    for j in range(prices):
        swap = others + int(uniform(rng) * (j + 1))
        order[others + j] = order[swap]
        order[swap] = j
        value[j] = groups.mean[g, structure.columns.group[j]] if sd[j] > 0 else 0.0

    # The normal equations of the deviations from those prior means, in that order.
    ordered, squares = matrices[0], gram[count, count] - dot(gram[count, :count], value)
    for a in range(count):
        j = order[a]
        for b in span(a, count):
            ordered[a, b] = gram[j, np.uint64(order[b])]
        ordered[a, count] = gram[j, count] - dot(gram[j, :count], value)
        squares -= value[j] * ordered[a, count]
    ordered[count, count] = squares
    root = matrices[_factor_with_noise(chain, structure, row, order, matrices)]

    weight = chain.noise.values[row, chain.noise.at[row]] ** -2
    scale = chain.scales.values[LEAVES, chain.scales.at[LEAVES]]
    for a in range(count - 1, -1, -1):
        j = order[a]
        white = root[a, count] - dot(root[a, a + 1 : count], x[a + 1 :])
        if a < others:
            x[a] = (white + normal(rng)) / root[a, a]
        elif sd[j] > 0:
            # Subtracting a narrow prior's precision from the pivot would lose all accuracy.
            precision = weight * ordered[a, a]
            for b in range(a):
                precision -= root[b, a] ** 2
            precision, linear = max(precision, 0.0), white * root[a, a]
            typical = scale * groups.multiplier[g, structure.columns.group[j]]
            sd[j] = _update_local_scale(rng, sd[j], typical, precision, linear)
            variance = sd[j] ** 2 / (1 + precision * sd[j] ** 2)
            x[a] = variance * linear + math.sqrt(variance) * normal(rng)
        else:
            x[a] = 0.0
        value[j] += x[a]
    for j in range(prices):
        data.slope[row, j] = gram[j, count] - dot(gram[j, :count], value)


@no_allocation
def _factor_with_noise(
    chain: Chain, structure: Structure, row: int, order: np.ndarray, matrices: np.ndarray
) -> int:
    """Factor the posterior precision, and make a Metropolis step on the noise if that is asked.

    Returns the index in `matrices` of the factor at the accepted noise.
    """
    noise, sd, ordered = chain.noise, chain.regressions.sd[row], matrices[0]
    count, point, current, place = len(sd), noise.at[row], 0.0, 1
    for turn in range(1, 3):
        root, weight = matrices[turn], noise.values[row, point] ** -2
        for a in range(count + 1):
            for b in span(a, count + 1):
                root[a, b] = weight * ordered[a, b]
        for a in range(count):
            root[a, a] += min(1 / sd[order[a]] ** 2, _LARGEST_PRECISION)
        density = factor(root, count) - 0.5 * root[count, count]
        density += noise.log_prior[row, point] + 0.5 * structure.counts[row] * math.log(weight)
        if turn == 1 or accept(chain.rng, density - current):
            noise.at[row], current, place = point, density, turn
        point += int(any_step(chain.rng, 2.0, 25.0))
        if not (structure.moves_noise and 0 <= point < noise.values.shape[1]):
            break
    return place


@no_allocation
def _update_local_scale(
    rng: np.ndarray, sd: float, typical: float, precision: float, linear: float
) -> float:
    """An independence Metropolis step on a half-Cauchy sd, with its deviation x integrated out.

    The likelihood is exp(linear x - precision x² / 2). The proposal is a mixture of the prior and
    of a half-Cauchy as wide as the data suggest, weighted by their approximate posterior odds. So
    an elasticity can leave its group's mean, or return to it, in one step.
    """
    usual = typical**2
    wide = usual + (precision + linear**2) / (precision**2 + 1e-200)
    shrunk, free = 1 / (1 + usual * precision), 1 / (1 + wide * precision)
    gain = min(0.5 * linear**2 * (wide * free - usual * shrunk), 50.0)
    odds = math.exp(gain) * math.sqrt(free * usual / (shrunk * wide))
    share = 0.02 + 0.96 * odds / (1 + odds)
    across, along = in_disc(rng)
    old, new = sd**2, (wide if uniform(rng) < share else usual) * (across / along) ** 2

    # The proposal's density over the prior's, at both points.
    widening = share * math.sqrt(wide / usual)
    at_old = 1 - share + widening * (usual + old) / (wide + old)
    at_new = 1 - share + widening * (usual + new) / (wide + new)
    kept_old, kept_new = 1 / (1 + old * precision), 1 / (1 + new * precision)
    fit = math.exp(0.5 * linear**2 * (new - old) * kept_old * kept_new)
    ratio = fit * math.sqrt(kept_new / kept_old) * at_old / at_new
    return math.sqrt(new) if uniform(rng) < ratio else sd
