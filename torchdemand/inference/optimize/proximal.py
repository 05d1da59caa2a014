"""Accelerated proximal gradient, as a torch optimiser."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.accelerated import Accelerated
from torchdemand.core.penalty import Penalizing, require_penalty, total_value
from torchdemand.modules.distributed import mean_over_processes

_MOST_HALVINGS = 60
_GROWTH = 1.1


class ProximalGradient(torch.optim.Optimizer):
    """Minimises a smooth loss plus penalties, which it applies through their `prox`.

    With a closure that recomputes the smooth loss and its gradients, a step is accelerated, finds
    its own length by backtracking, and restarts rather than raise the objective, so it is monotone
    for non-convex penalties too. Without a closure it is one plain step of length `lr`.

    Args:
        params: tensors, or groups that set their own `lr` and `penalty`.
        lr: the first step length to try. Backtracking scales all groups' together. Once a
            scheduler, or you, change it, no step is longer than it.
        penalty: by default, each parameter's own declared penalty, if it has one.
        accelerate: false leaves out the momentum.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1.0,
        penalty: Penalizing | None = None,
        *,
        accelerate: bool = True,
    ) -> None:
        options = {"lr": lr, "penalty": penalty, "accelerate": accelerate}
        super().__init__(params, options | {"scale": 1.0, "momentum_steps": 0})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        if not torch.as_tensor(group["lr"] > 0, device="cpu").all():
            raise ValueError(f"lr must be positive, not {group['lr']}.")
        if group["penalty"] is not None:
            require_penalty(group["penalty"])

    def state_dict(self) -> dict[str, Any]:
        """Penalties are left out, as a model's code is, so `torch.load` can read it safely."""
        saved = super().state_dict()
        for group in saved["param_groups"]:  # these are copies
            del group["penalty"]
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        penalties = [group["penalty"] for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, penalty in zip(self.param_groups, penalties, strict=True):
            group["penalty"] = penalty

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step. With a closure, returns the objective after it: the loss plus penalties.

        Args:
            closure: recomputes the smooth loss and returns it. It need not call `backward`. With
                None, the step uses the gradients that the parameters hold.
        """
        entries = [
            (param, group["lr"], _penalty_of(param, group))
            for group in self.param_groups
            for param in group["params"]
            if param.requires_grad
        ]
        if closure is None:
            for param, lr, penalty in entries:
                if param.grad is not None:
                    param.copy_(_prox(penalty, param - lr * param.grad.to_dense(), lr))
            return None
        # A schedule may start or end at zero, where those tensors stay as they are.
        moving = [entry for entry in entries if isinstance(entry[1], Tensor) or entry[1] > 0]
        if not moving:
            with torch.enable_grad():
                return closure()
        return _Step(self, moving, closure).run()


def _is_scheduled(groups: list[dict[str, Any]]) -> bool:
    """Whether a scheduler or the user has changed any `lr`. The first call records them."""

    def is_changed(group: dict[str, Any]) -> bool:
        size = group["lr"] if isinstance(group["lr"], int | float) else None
        return "initial_lr" in group or group.setdefault("first_lr", size) != size

    return sum(map(is_changed, groups)) > 0


def _penalty_of(param: Tensor, group: dict[str, Any]) -> Penalizing | None:
    return getattr(param, "penalty", None) if group["penalty"] is None else group["penalty"]


def _prox(penalty: Penalizing | None, x: Tensor, step: Any) -> Tensor:
    return x if penalty is None else penalty.prox(x, step)


class _Step:
    """One step of monotone accelerated proximal gradient, with backtracking."""

    def __init__(
        self,
        optimizer: ProximalGradient,
        entries: list[tuple[Tensor, Any, Any]],
        closure: Callable[[], Any],
    ) -> None:
        self.optimizer, self.entries, self.closure = optimizer, entries, closure
        self.shared = optimizer.param_groups[0]
        self.params = [entry[0] for entry in entries]
        self.longest = 1.0 if _is_scheduled(optimizer.param_groups) else math.inf

    def run(self) -> Tensor:
        state, count = self.optimizer.state, self.shared["momentum_steps"]
        start = [param.clone() for param in self.params]
        # Evaluated afresh, since the closure may hold another batch than last time.
        loss, grads = self._evaluate(start)
        if not loss.isfinite():
            raise ValueError("The loss is not finite at the current parameters.")
        before, result = self._objective(loss, start), None
        if count and self.shared["accelerate"]:
            starts = zip(self.params, start, strict=True)
            ahead = [Accelerated(x, state[p].get("previous", x), count).ahead() for p, x in starts]
            result = self._descend(ahead, *self._evaluate(ahead))
        if result is None or not result[0] <= before:
            count, result = 0, self._descend(start, loss, grads)
        objective, end = result if result is not None and result[0] <= before else (before, start)
        for param, old, new in zip(self.params, start, end, strict=True):
            state[param]["previous"] = old
            param.copy_(new)
        self.shared["momentum_steps"] = count + 1
        return objective

    def _descend(
        self, origin: list[Tensor], loss: Tensor, grads: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]] | None:
        """Halve the step until the loss is below its quadratic upper bound. None if it never is."""
        scale = min(self.shared["scale"] * _GROWTH, self.longest)
        slack = 4 * torch.finfo(loss.dtype).eps * loss.abs()
        for _ in range(_MOST_HALVINGS if loss.isfinite() else 0):
            end, bound = [], loss + slack
            for (_, lr, penalty), x, grad in zip(self.entries, origin, grads, strict=True):
                end.append(_prox(penalty, x - scale * lr * grad, scale * lr))
                bound = bound + ((end[-1] - x) * (grad + (end[-1] - x) / (2 * scale * lr))).sum()
            reached, _ = self._evaluate(end)
            if reached <= bound:
                moved = any(not torch.equal(a, b) for a, b in zip(end, origin, strict=True))
                limit = math.inf if moved else max(self.shared["scale"], 1.0)
                self.shared["scale"] = min(scale, limit)
                return self._objective(reached, end), end
            scale /= 2
        return None

    def _evaluate(self, point: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The smooth loss and its gradients, with the parameters set to `point`."""
        for param, value in zip(self.params, point, strict=True):
            param.copy_(value)
            param.grad = None
        with torch.enable_grad():
            loss = self.closure()
            # A Python float would otherwise be rounded to the default dtype.
            dtype = loss.dtype if isinstance(loss, Tensor) else point[0].dtype
            loss = torch.as_tensor(loss, dtype=dtype, device=point[0].device)
            if loss.requires_grad and all(param.grad is None for param in self.params):
                loss.backward()
        grads = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self.params]
        # Processes that share their gradients must also agree on when to backtrack.
        loss = mean_over_processes(loss.detach(), self.params)
        return loss.nan_to_num(math.inf, math.inf, math.inf), grads

    def _objective(self, loss: Tensor, point: list[Tensor]) -> Tensor:
        for (_, _, penalty), x in zip(self.entries, point, strict=True):
            if penalty is not None:
                loss = loss + total_value(penalty, x)
        return loss
