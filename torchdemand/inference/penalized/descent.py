"""Compiled coordinate descent for elementwise penalties (Marjanovic and Solo).

`constants` is `[5, column]`: the weights of |β|^α and of β²/2, the threshold at which β leaves zero
at a strength of one, and the lower and upper bounds. `slope` is X'y and `total` is y'y. A point has
converged when no coordinate's exact step is longer than `tolerance` times the residual norm.
"""

import math

import numpy as np

from torchdemand.core.jit.algebra import copy, dot, factor, gather, total_of
from torchdemand.core.jit.compiled import compiled, falling_back, inner

_HISTORY = 6  # iterates per extrapolation

#: α, the strength, and strength^(1 / (2 - α)), by which the thresholds are multiplied.
PathPoint = tuple[float, float, float]


@inner
def _penalty_value(beta: float, power: float, ridge: float, alpha: float) -> float:
    if beta == 0:
        return 0.0
    return power * (abs(beta) if alpha == 1 else abs(beta) ** alpha) + 0.5 * ridge * beta * beta


@inner
def _larger_root(target: float, power: float, alpha: float) -> float:
    """The larger local minimum of ½(b - target)² + power b^α, or zero if there is none."""
    root = target
    for _ in range(60):
        shrinkage = power * alpha * (1 / math.sqrt(root) if alpha == 0.5 else root ** (alpha - 1))
        slope = 1 + (alpha - 1) * shrinkage / root
        step = (root + shrinkage - target) / slope
        root -= step
        if not (slope > 0 and root > 0):
            return 0.0
        if step < 1e-8 * root:
            break
    return root


@inner
def _minimiser(z: float, current: float, constants: np.ndarray, j: int, at: PathPoint) -> float:
    """The exact minimiser in coordinate j, whose least-squares value is z."""
    alpha, strength, threshold_scale = at
    power, threshold = strength * constants[0, j], threshold_scale * constants[2, j]
    lower, upper = constants[3, j], constants[4, j]
    if alpha == 1 or power == 0:
        shrunk = math.copysign(max(abs(z) - power, 0.0), z) / (1 + strength * constants[1, j])
        return min(max(shrunk, lower), upper)
    near = min(max(0.0, lower), upper)
    if near == 0 and (abs(z) < threshold or (abs(z) == threshold and current == 0)):
        return 0.0
    free = math.copysign(_larger_root(abs(z), power, alpha), z)
    far = min(max(free, lower), upper)
    if far == free and near == 0:
        return far
    gain = 0.5 * ((near - z) ** 2 - (far - z) ** 2) + _penalty_value(near, power, 0.0, alpha)
    return far if gain > _penalty_value(far, power, 0.0, alpha) else near


@inner
def _objective(
    beta: np.ndarray, grad: np.ndarray, slope: np.ndarray, constants: np.ndarray, at: PathPoint
) -> float:
    alpha, strength, _ = at
    total = -0.5 * (dot(beta, slope) + dot(beta, grad))
    for j in range(len(beta)):
        if not constants[3, j] <= beta[j] <= constants[4, j]:
            return np.inf
        power, ridge = strength * constants[0, j], strength * constants[1, j]
        total += _penalty_value(beta[j], power, ridge, alpha)
    return total


@inner
def _extrapolate(history: np.ndarray, out: np.ndarray) -> None:
    """Anderson acceleration of the last iterates, applied to both β and its gradient."""
    count, size = _HISTORY - 1, history.shape[2]
    a, weights = np.zeros((count + 1, count + 1)), np.empty(count)
    for i in range(count):
        for k in range(i, count):
            total = 0.0
            for j in range(size):
                total += (history[0, i + 1, j] - history[0, i, j]) * (
                    history[0, k + 1, j] - history[0, k, j]
                )
            a[i, k] = total
        a[i, i] *= 1 + 1e-10
        a[i, count] = 1
    factor(a, count)
    for i in range(count - 1, -1, -1):
        weights[i] = (a[i, count] - dot(a[i, i + 1 : count], weights[i + 1 :])) / a[i, i]
    weights /= weights.sum()
    for part in range(2):
        for j in range(size):
            total = 0.0
            for i in range(count):
                total += weights[i] * (history[part, i + 1, j] - history[part, count, j])
            out[part, j] = history[part, count, j] + total


@inner
def _descend_active_set(
    gram: np.ndarray,
    active: np.ndarray,
    beta: np.ndarray,
    grad: np.ndarray,
    slope: np.ndarray,
    constants: np.ndarray,
    at: PathPoint,
    limit: float,
    budget: int,
) -> int:
    """Update `beta` by passes over the active coordinates, until none moves by `limit`."""
    size = len(active)
    small, own = np.empty((size, size)), np.empty((5, size))
    b, g, own_slope = np.empty((3, size))
    ahead, history = np.empty((2, size)), np.empty((2, _HISTORY, size))
    for i, j in enumerate(active):
        gather(gram[j], active, small[i])
        for k in range(5):
            own[k, i] = constants[k, j]
        b[i], g[i], own_slope[i] = beta[j], grad[j], slope[j]
    passes = 0
    while passes < budget:
        longest = 0.0
        for i in range(size):
            new = _minimiser(b[i] + g[i], b[i], own, i, at)
            change = new - b[i]
            if change != 0:
                b[i], longest, row = new, max(longest, abs(change)), small[i]
                for k in range(size):
                    g[k] -= change * row[k]
        for k in range(size):
            history[0, passes % _HISTORY, k], history[1, passes % _HISTORY, k] = b[k], g[k]
        passes += 1
        if longest <= limit:
            break
        if passes % _HISTORY == 0 and passes < budget:
            _extrapolate(history, ahead)
            extrapolated = _objective(ahead[0], ahead[1], own_slope, own, at)
            if extrapolated < _objective(b, g, own_slope, own, at):
                for k in range(size):
                    b[k], g[k] = ahead[0, k], ahead[1, k]
    for i in range(size):
        beta[active[i]] = b[i]
    return passes


@falling_back
@compiled
def gram_path(
    gram: np.ndarray,
    slope: np.ndarray,
    total: float,
    constants: np.ndarray,
    alpha: float,
    strengths: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    max_passes: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each strength: β, the RSS, and the passes used, negated if it did not converge."""
    width, beta = len(slope), start.copy()
    betas = np.empty((len(strengths), width))
    squares = np.empty(len(strengths))
    used = np.zeros(len(strengths), np.int64)
    grad, active, priority = np.empty(width), np.empty(width, np.int64), np.empty(width)
    stale = True
    for point, strength in enumerate(strengths):
        at = alpha, strength, strength ** (1 / (2 - alpha))
        while True:
            if stale:
                copy(slope, grad)
                for j in range(width):
                    if beta[j] != 0:
                        weight, row = beta[j], gram[j]
                        for k in range(width):
                            grad[k] -= weight * row[k]
            stale = False
            squares[point] = max(total - dot(beta, slope) - dot(beta, grad), 0.0)
            limit = tolerance * math.sqrt(squares[point]) + 1e-13 * math.sqrt(total)
            size, longest = 0, 0.0
            for j in range(width):
                change = abs(_minimiser(beta[j] + grad[j], beta[j], constants, j, at) - beta[j])
                longest = max(longest, change)
                if beta[j] != 0 or change > 0:
                    # New coordinates go last, largest step first, which finds better local minima.
                    active[size], priority[size] = j, -np.inf if beta[j] != 0 else -change
                    size += 1
            if longest <= limit or used[point] >= max_passes:
                used[point] *= 1 if longest <= limit else -1
                break
            order = active[:size][np.argsort(priority[:size], kind="mergesort")]
            used[point] += _descend_active_set(
                gram, order, beta, grad, slope, constants, at, 0.7 * limit, max_passes - used[point]
            )
            stale = True
        copy(beta, betas[point])
    return betas, squares, used


@falling_back
@compiled
def residual_path(
    data: np.ndarray,
    indices: np.ndarray,
    pointers: np.ndarray,
    y: np.ndarray,
    sums: np.ndarray,
    norm: np.ndarray,
    constants: np.ndarray,
    alpha: float,
    strengths: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    max_passes: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `gram_path`, on the columns of a CSC matrix. The residual is centred implicitly."""
    width, count = len(norm), len(y)
    beta, residual = start.copy(), y.copy()
    rounding = 1e-13 * math.sqrt(dot(y, y))
    betas = np.empty((len(strengths), width))
    squares = np.empty(len(strengths))
    used = np.zeros(len(strengths), np.int64)
    for j in range(width):
        for k in range(pointers[j], pointers[j + 1]):
            residual[indices[k]] -= data[k] * beta[j] / norm[j]
    for point, strength in enumerate(strengths):
        at = alpha, strength, strength ** (1 / (2 - alpha))
        full_pass, converged = True, False
        while not converged and used[point] < max_passes:
            level, longest = total_of(residual) / count, 0.0
            for j in range(width):
                if full_pass or beta[j] != 0:
                    grad = -level * sums[j]
                    for k in range(pointers[j], pointers[j + 1]):
                        grad += data[k] * residual[indices[k]]
                    new = _minimiser(beta[j] + grad / norm[j], beta[j], constants, j, at)
                    change, beta[j] = new - beta[j], new
                    if change != 0:
                        longest = max(longest, abs(change))
                        weight = change / norm[j]
                        level -= weight * sums[j] / count
                        for k in range(pointers[j], pointers[j + 1]):
                            residual[indices[k]] -= weight * data[k]
            squares[point] = max(dot(residual, residual) - count * level * level, 0.0)
            is_small = longest <= tolerance * math.sqrt(squares[point]) + rounding
            converged, full_pass = is_small and full_pass, is_small
            used[point] += 1
        used[point] *= 1 if converged else -1
        copy(beta, betas[point])
    return betas, squares, used
