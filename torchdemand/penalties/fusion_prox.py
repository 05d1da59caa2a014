"""The exact prox of Σ_{k<l} cost[k, l] |v[k] - v[l]|, for each row of `[row, member]`."""

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.accelerated import Accelerated
from torchdemand.core.jit.compiled import as_array, compiled, falling_back, inner

_DUAL_ROUNDS, _DUAL_STEPS = 200, 50


def fuse(x: Tensor, cost: Tensor) -> Tensor:
    """The prox, compiled on the CPU. `cost` is one number for all pairs, or a matrix."""
    if x.device.type != "cpu":
        return fuse_in_torch(x, cost)
    if cost.dim():
        fused = _fuse_by_minimum_cuts(as_array(x), as_array(cost))
    else:
        fused = _fuse_by_isotonic_regression(as_array(x), float(cost))
    return torch.from_numpy(fused).to(x.dtype)


def fuse_in_torch(x: Tensor, cost: Tensor) -> Tensor:
    """The prox on any device. With one cost it is an isotonic regression of the sorted values."""
    if cost.dim():
        return _fuse_by_dual_ascent(x, cost)
    ordered, order = x.sort(-1)
    index = torch.arange(x.shape[-1], dtype=x.dtype, device=x.device)
    # An isotonic fit is the largest, over starts, of the least mean over ends. Sums of the shifts
    # are kept apart, so that a huge cost cannot swamp the values.
    sums = torch.nn.functional.pad(ordered.cumsum(-1), (1, 0))
    length = index - index[:, None] + 1
    shifts = cost * (index + index[:, None] + 1 - len(index))
    means = (sums[..., None, 1:] - sums[..., :-1, None]) / length - shifts
    least = means.masked_fill(length < 1, torch.inf).flip(-1).cummin(-1).values.flip(-1)
    fitted = least.masked_fill(length < 1, -torch.inf).amax(-2)
    return torch.empty_like(x).scatter_(-1, order, fitted)


def _fuse_by_dual_ascent(x: Tensor, cost: Tensor) -> Tensor:
    """Accelerated projected gradient on the dual. Nearly equal values are then made equal."""
    size = x.shape[-1]
    tolerance = torch.finfo(x.dtype).eps ** 0.6 * (x.abs().amax() + 1e-30)

    def ascend(extrapolated: Tensor) -> tuple[Tensor, bool]:
        v = x - extrapolated.sum(-1)
        return (extrapolated + (v[..., None] - v[..., None, :]) / size).clamp(-cost, cost), True

    flow = x.new_zeros(*x.shape, size)
    for _ in range(_DUAL_ROUNDS):
        ascent = Accelerated(flow, flow)
        ascent.run(ascend, _DUAL_STEPS)
        start, flow = flow, ascent.x
        if (flow - start).abs().amax() < tolerance:
            break
    ordered, order = (x - flow.sum(-1)).sort(-1)
    cluster = (ordered.diff(prepend=ordered[..., :1]) > 100 * tolerance).cumsum(-1)
    means = torch.zeros_like(x).scatter_reduce_(-1, cluster, ordered, "mean", include_self=False)
    return torch.empty_like(x).scatter_(-1, order, means.gather(-1, cluster))


@falling_back
@compiled
def _fuse_by_isotonic_regression(x: np.ndarray, cost: float) -> np.ndarray:
    """Sort, shift the i-th by cost (K - 1 - 2i), and pool adjacent violators."""
    size, out = x.shape[1], np.empty_like(x)
    order = np.arange(size)
    sums = np.empty(size)
    starts = np.empty(size + 1, np.int64)
    values = np.empty(size + 1)
    for r in range(len(x)):
        row = x[r]
        if size > 24:
            order = np.argsort(row)
        for i in range(1, size if size <= 24 else 0):  # insertion sort is faster for short rows
            member, j = order[i], i
            while j and row[order[j - 1]] > row[member]:
                order[j], j = order[j - 1], j - 1
            order[j] = member
        blocks = 0
        for i in range(size):
            total, first = row[order[i]], i
            value = total + cost * (size - 1 - 2 * i)
            while blocks and values[blocks - 1] >= value:
                blocks -= 1
                total, first = total + sums[blocks], starts[blocks]
                value = total / (i + 1 - first) + cost * (size - 1 - first - i)
            sums[blocks], starts[blocks], values[blocks] = total, first, value
            blocks += 1
        starts[blocks] = size
        for block in range(blocks):
            for i in range(starts[block], starts[block + 1]):
                out[r, order[i]] = values[block]
    return out


@inner
def _maximum_flow(
    excess: np.ndarray,
    capacity: np.ndarray,
    size: int,
    tiny: float,
    parent: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Send flow from nodes with a positive `excess` to those with a negative one (Edmonds-Karp).

    Afterwards `parent` gives the minimum cut: it is -2 for the nodes that no remaining excess can
    reach.
    """
    while True:
        head, tail, sink = 0, 0, -1
        for i in range(size):
            parent[i] = -1 if excess[i] > tiny else -2
            if parent[i] == -1:
                queue[tail], tail = i, tail + 1
        while head < tail and sink < 0:
            i, head = queue[head], head + 1
            for j in range(size):
                if parent[j] == -2 and capacity[i, j] > tiny:
                    parent[j], queue[tail], tail = i, j, tail + 1
                    if excess[j] < -tiny:
                        sink = j
                        break
        if sink < 0:
            return
        amount, j = -excess[sink], sink
        while parent[j] >= 0:
            amount, j = min(amount, capacity[parent[j], j]), parent[j]
        amount = min(amount, excess[j])
        excess[j] -= amount
        excess[sink] += amount
        while parent[sink] >= 0:
            capacity[parent[sink], sink] -= amount
            capacity[sink, parent[sink]] += amount
            sink = parent[sink]


@falling_back
@compiled
def _fuse_by_minimum_cuts(x: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Split each set at its mean by a minimum cut, in turn (Hochbaum; Chambolle and Darbon)."""
    total, out = x.shape[1], x.copy()
    label, members, parent, queue = np.empty((4, total), np.int64)
    excess, capacity = np.empty(total), np.empty((total, total))
    for r in range(len(x)):
        row, current, labels = out[r], 0, 1
        label[:] = 0
        while current < labels:
            size, mean, spread = 0, 0.0, 0.0
            for k in range(total):
                if label[k] == current:
                    members[size], size, mean = k, size + 1, mean + row[k]
            mean /= size
            for i in range(size):
                excess[i] = row[members[i]] - mean
                spread = max(spread, abs(row[members[i]]))
                for j in range(size):
                    capacity[i, j] = cost[members[i], members[j]]
            _maximum_flow(excess, capacity, size, 1e-13 * spread, parent, queue)
            upper = 0
            for i in range(size):
                upper += parent[i] > -2
            if upper in (0, size):
                for i in range(size):
                    row[members[i]] = mean
                current += 1
                continue
            for i in range(size):
                if parent[i] > -2:
                    label[members[i]] = labels
                    for j in range(size):
                        if parent[j] == -2:
                            row[members[i]] -= cost[members[i], members[j]]
                            row[members[j]] += cost[members[i], members[j]]
            labels += 1
    return out
