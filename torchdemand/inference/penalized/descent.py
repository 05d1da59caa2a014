"""Compiled coordinate descent for elementwise penalties (Marjanovic and Solo).

`shape` is `[5, column]`: the weights of |β|^α and of β²/2, the entry threshold at a strength of
one, and the lower and upper bounds. A point has converged when no coordinate's own exact step is
longer than `tolerance` times the residual norm.
"""

import math

import numpy as np

from torchdemand.core.jit.algebra import dot, factor
from torchdemand.core.jit.compiled import compiled, falling_back, inner

_HISTORY = 6  # iterates per extrapolation


@inner
def _cost(beta: float, power: float, ridge: float, alpha: float) -> float:
    if beta == 0:
        return 0.0
    return power * (abs(beta) if alpha == 1 else abs(beta) ** alpha) + 0.5 * ridge * beta * beta


@inner
def _root(target: float, power: float, alpha: float) -> float:
    """The larger local minimum of ½(b - target)² + power b^α, or zero if there is none."""
    root = target
    for _ in range(60):
        pull = power * alpha * (1 / math.sqrt(root) if alpha == 0.5 else root ** (alpha - 1))
        slope = 1 + (alpha - 1) * pull / root
        step = (root + pull - target) / slope
        root -= step
        if not (slope > 0 and root > 0):
            return 0.0
        if step < 1e-8 * root:
            break
    return root


@inner
def best(
    z: float, current: float, shape: np.ndarray, j: int, alpha: float, strength: float, reach: float
) -> float:
    """Coordinate j's exact step from its least-squares value z. `reach` scales thresholds."""
    power = strength * shape[0, j]
    lower = shape[3, j]
    upper = shape[4, j]
    threshold = reach * shape[2, j]
    if alpha == 1 or power == 0:
        return min(
            max(math.copysign(max(abs(z) - power, 0.0), z) / (1 + strength * shape[1, j]), lower),
            upper,
        )
    near = min(max(0.0, lower), upper)
    if near == 0 and (abs(z) < threshold or (abs(z) == threshold and current == 0)):
        return 0.0
    free = math.copysign(_root(abs(z), power, alpha), z)
    far = min(max(free, lower), upper)
    if far == free and near == 0:
        return far
    gain = 0.5 * ((near - z) ** 2 - (far - z) ** 2) + _cost(near, power, 0.0, alpha)
    return far if gain > _cost(far, power, 0.0, alpha) else near


@inner
def _objective(
    beta: np.ndarray,
    grad: np.ndarray,
    slope: np.ndarray,
    shape: np.ndarray,
    alpha: float,
    strength: float,
) -> float:
    total = -0.5 * (dot(beta, slope) + dot(beta, grad))
    for j in range(len(beta)):
        if not shape[3, j] <= beta[j] <= shape[4, j]:
            return np.inf
        total += _cost(beta[j], strength * shape[0, j], strength * shape[1, j], alpha)
    return total


@inner
def _extrapolate(history: np.ndarray, out: np.ndarray) -> None:
    """Anderson's combination of the last iterates, applied to β and to its gradient alike."""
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
def _sweep_active(
    gram: np.ndarray,
    active: np.ndarray,
    beta: np.ndarray,
    grad: np.ndarray,
    slope: np.ndarray,
    shape: np.ndarray,
    alpha: float,
    strength: float,
    reach: float,
    limit: float,
    budget: int,
) -> int:
    """Update `beta` by sweeps over the active coordinates, until none moves by `limit`."""
    size = len(active)
    small, own = np.empty((size, size)), np.empty((5, size))
    now = np.empty((3, size))
    ahead = np.empty((2, size))
    history = np.empty((2, _HISTORY, size))
    for i in range(size):
        row, j = gram[active[i]], active[i]
        for k in range(size):
            small[i, k] = row[active[k]]
        for k in range(5):
            own[k, i] = shape[k, j]
        now[0, i], now[1, i], now[2, i] = beta[j], grad[j], slope[j]
    b, g, sweeps = now[0], now[1], 0
    while sweeps < budget:
        longest = 0.0
        for i in range(size):
            new = best(b[i] + g[i], b[i], own, i, alpha, strength, reach)
            change = new - b[i]
            if change != 0:
                b[i], longest, row = new, max(longest, abs(change)), small[i]
                for k in range(size):
                    g[k] -= change * row[k]
        for k in range(size):
            history[0, sweeps % _HISTORY, k], history[1, sweeps % _HISTORY, k] = b[k], g[k]
        sweeps += 1
        if longest <= limit:
            break
        if sweeps % _HISTORY == 0 and sweeps < budget:
            _extrapolate(history, ahead)
            if _objective(ahead[0], ahead[1], now[2], own, alpha, strength) < _objective(
                b, g, now[2], own, alpha, strength
            ):
                for k in range(size):
                    b[k], g[k] = ahead[0, k], ahead[1, k]
    for i in range(size):
        beta[active[i]] = b[i]
    return sweeps


@falling_back
@compiled
def gram_path(
    gram: np.ndarray,
    slope: np.ndarray,
    total: float,
    shape: np.ndarray,
    alpha: float,
    strengths: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    max_sweeps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """β, the residual sum of squares, and the sweeps used (negative if too few), by strength."""
    width, beta = len(slope), start.copy()
    betas = np.empty((len(strengths), width))
    squares = np.empty(len(strengths))
    used = np.zeros(len(strengths), np.int64)
    grad, active, priority = np.empty(width), np.empty(width, np.int64), np.empty(width)
    stale = True
    for point, strength in enumerate(strengths):
        reach = strength ** (1 / (2 - alpha))
        while True:
            if stale:
                for k in range(width):
                    grad[k] = slope[k]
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
                change = abs(
                    best(beta[j] + grad[j], beta[j], shape, j, alpha, strength, reach) - beta[j]
                )
                longest = max(longest, change)
                if beta[j] != 0 or change > 0:
                    # Newcomers go last, the strongest first, which finds better local minima.
                    active[size], priority[size] = j, -np.inf if beta[j] != 0 else -change
                    size += 1
            if longest <= limit or used[point] >= max_sweeps:
                used[point] *= 1 if longest <= limit else -1
                break
            order = active[:size][np.argsort(priority[:size], kind="mergesort")]
            used[point] += _sweep_active(
                gram,
                order,
                beta,
                grad,
                slope,
                shape,
                alpha,
                strength,
                reach,
                0.7 * limit,
                max_sweeps - used[point],
            )
            stale = True
        for j in range(width):
            betas[point, j] = beta[j]
    return betas, squares, used


@falling_back
@compiled
def residual_path(
    data: np.ndarray,
    indices: np.ndarray,
    pointers: np.ndarray,
    y: np.ndarray,
    root: np.ndarray,
    norm: np.ndarray,
    shape: np.ndarray,
    alpha: float,
    strengths: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    max_sweeps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `gram_path`, on the columns of a CSC matrix. The residual is centred implicitly."""
    width = len(norm)
    beta = start.copy()
    residual = y.copy()
    count = dot(root, root)
    betas = np.empty((len(strengths), width))
    squares = np.empty(len(strengths))
    used = np.zeros(len(strengths), np.int64)
    sums = np.zeros(width)
    for j in range(width):
        for k in range(pointers[j], pointers[j + 1]):
            sums[j] += data[k] * root[indices[k]]
            residual[indices[k]] -= data[k] * beta[j] / norm[j]
    for point, strength in enumerate(strengths):
        reach, every, settled = strength ** (1 / (2 - alpha)), True, False
        while not settled and used[point] < max_sweeps:
            level, longest = dot(root, residual) / count, 0.0
            for j in range(width):
                if every or beta[j] != 0:
                    grad = -level * sums[j]
                    for k in range(pointers[j], pointers[j + 1]):
                        grad += data[k] * residual[indices[k]]
                    new = best(beta[j] + grad / norm[j], beta[j], shape, j, alpha, strength, reach)
                    change, beta[j] = new - beta[j], new
                    if change != 0:
                        longest = max(longest, abs(change))
                        weight = change / norm[j]
                        level -= weight * sums[j] / count
                        for k in range(pointers[j], pointers[j + 1]):
                            residual[indices[k]] -= weight * data[k]
            squares[point] = max(dot(residual, residual) - count * level * level, 0.0)
            still = longest <= tolerance * math.sqrt(squares[point]) + 1e-13 * math.sqrt(dot(y, y))
            settled, every = still and every, still
            used[point] += 1
        used[point] *= 1 if settled else -1
        for j in range(width):
            betas[point, j] = beta[j]
    return betas, squares, used
