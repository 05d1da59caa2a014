"""The one declaration of a parameter: shape, labels, constraint, and prior or penalty."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchdemand.core.component import constant
from torchdemand.core.distributions import Flat
from torchdemand.core.domain import Box
from torchdemand.core.prior import GaussianPrior, Prior
from torchdemand.core.runtime import seeded
from torchdemand.data.labels import Label

SERIES = "series"

_VALUES: ContextVar[Mapping["Param", Tensor] | None] = ContextVar("values", default=None)


class Penalty(Protocol):
    def value(self, x: Tensor) -> Tensor: ...

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor: ...


@contextmanager
def substitute(values: Mapping["Param", Tensor]) -> Iterator[None]:
    """Within the block, and in this thread only, each parameter reads its value from `values`."""
    token = _VALUES.set(values)
    try:
        yield
    finally:
        _VALUES.reset(token)


class Param(nn.Module):
    """A learned quantity. Calling it gives its value, `[..., *shape]`, with any batch axes first.

    Args:
        dims: each axis' name and labels, as in `{"channel": ["tv", "search"]}`.
        prior: its prior, whose support also constrains it.
        penalty: an object with `value(x)` and `prox(x, step)`, in place of a prior.
        signs: +1, -1 or 0 (free) for each element.
        bounds: lower and upper limits, in internal units.
        unit: what one internal unit is in the user's units, per element.
        init: the starting value; by default the middle of the prior.
    """

    unit: Tensor
    start: Tensor
    signs: Tensor | None
    prior: Prior | None

    def __init__(
        self,
        dims: Mapping[str, Sequence[Label]] | None = None,
        *,
        prior: Prior | None = None,
        penalty: Penalty | None = None,
        signs: Any = 0,
        bounds: tuple[Any, Any] = (-math.inf, math.inf),
        unit: Any = 1.0,
        init: Any = None,
    ) -> None:
        super().__init__()
        if prior is not None and penalty is not None:
            raise ValueError("A parameter takes a prior or a penalty, not both.")
        self.dims = {name: list(labels) for name, labels in (dims or {}).items()}
        self.shape = torch.Size(map(len, self.dims.values()))
        self.penalty = penalty
        self._declared = {"prior": prior, "signs": signs, "bounds": bounds, "init": init}
        self.register_buffer("unit", constant(unit))
        self.register_buffer("signs", None, persistent=False)
        self.register_buffer("start", None, persistent=False)
        self._set_prior(prior)

    def forward(self) -> Tensor:
        values = _VALUES.get()
        if values is None:
            return self.domain.constrain(self.raw)
        if self not in values:
            raise KeyError("A module read a parameter that the engine had not given a value.")
        return values[self]

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={len(labels)}" for name, labels in self.dims.items())

    @property
    def labels(self) -> list[str]:
        """A label per element, in row-major order. An axis labelled `[None]` adds no text."""
        cells = itertools.product(*self.dims.values())
        return [", ".join(str(part) for part in cell if part is not None) for cell in cells]

    def names(self, name: str) -> list[str]:
        """A row name per element, as in `media[tv]`."""
        return [f"{name}[{label}]" if label else name for label in self.labels]

    def in_units(self, value: Tensor) -> Tensor:
        """An internal value in the user's units."""
        return value * self.unit

    def distribution(self) -> Distribution:
        """The prior in internal units, given the current values of its hyperparameters."""
        if self.prior is None:
            return Flat(self.domain, self.start)
        return self.prior._law(self.signs, self.domain)

    def log_prior(self, value: Tensor) -> Tensor:
        """The log prior density, or minus the penalty, with the batch axes of `value`."""
        if self.penalty is None:
            return self.total(self.distribution().log_prob(value))
        batch = value.shape[: value.dim() - len(self.shape)]
        each = [self.penalty.value(x).sum() for x in value.reshape(-1, *self.shape)]
        return -torch.stack(each).reshape(batch)

    def total(self, elementwise: Tensor) -> Tensor:
        """Sum over the parameter's own axes."""
        return elementwise.sum(tuple(range(-len(self.shape), 0))) if self.shape else elementwise

    def assign(self, value: Tensor) -> None:
        """Set the value, in internal units."""
        with torch.no_grad():
            self.raw.copy_(self.domain.unconstrain(value.to(self.raw)))

    def _resized(self, dims: Mapping[str, Sequence[Label]], unit: Any = 1.0) -> "Param":
        declared: dict[str, Any] = self._declared
        return Param(dims, penalty=self.penalty, unit=unit, **declared)

    def _set_prior(self, prior: Prior | None) -> None:
        if prior is not None and not isinstance(prior, Prior):
            raise TypeError(f"A prior must come from torchdemand.priors, not be {prior!r}.")
        signs = constant(self._declared["signs"])
        self.signs = signs if signs.any() else None
        self.prior = None if prior is None else prior._bind(self)
        self._reset()

    def _reset(self) -> None:
        """Derive the domain and the starting value from the prior."""
        lower, upper = (constant(limit).expand(self.shape) for limit in self._declared["bounds"])
        bounded = bool(lower.isfinite().any() or upper.isfinite().any())
        if self.signs is not None:
            lower = torch.where(self.signs > 0, lower.clamp_min(0), lower)
            upper = torch.where(self.signs < 0, upper.clamp_max(0), upper)
        if self.prior is not None:
            least, most = self.prior._support()
            cut = bool((lower > least).any() or (upper < most).any())
            exact = isinstance(self.prior, GaussianPrior) and not bounded
            if cut and not exact and params_of(self.prior):
                raise ValueError(
                    f"{type(self.prior).__name__} has learned hyperparameters, so it cannot be "
                    "cut by these bounds. Use fixed hyperparameters, or signs with a normal prior."
                )
            lower, upper = lower.maximum(least), upper.minimum(most)
        if lower.shape != self.shape:
            raise ValueError(f"The prior's arguments do not fit the shape {tuple(self.shape)}.")
        if not (lower < upper).all():
            raise ValueError(f"The prior {self.prior} has no mass within the sign or bounds given.")
        self.domain = Box(lower.clone(), upper.clone(), bounded)
        self.has_learned_prior = self.prior is not None and bool(params_of(self.prior))
        self.start = self._middle().expand(self.shape).clone()
        self.raw = nn.Parameter(self.domain.unconstrain(self.start))

    def _middle(self) -> Tensor:
        if self._declared["init"] is not None:
            return constant(self._declared["init"])
        if self.prior is None:
            return self.domain.constrain(torch.zeros_like(self.domain.lower))
        if isinstance(self.prior, GaussianPrior):
            loc, scale = (moment.detach() for moment in self.prior._internal_moments())
            lower, upper = self.domain.lower, self.domain.upper
            margin = 0.5 * scale.minimum(upper - lower)
            return loc.clamp(lower + margin, upper - margin)
        with seeded(0, torch.device("cpu")), torch.no_grad():
            return self.distribution().middle()  # type: ignore[attr-defined]


def params_of(module: nn.Module, prefix: str = "") -> dict[str, Param]:
    """A module's parameters by attribute path, each after those that its prior depends on."""
    found: dict[str, Param] = {}
    for name, child in module.named_children():
        found |= params_of(child, f"{prefix}.{name}" if prefix else name)
    if isinstance(module, Param):
        found[prefix] = module
    first = {param: name for name, param in reversed(found.items())}
    return {name: param for name, param in found.items() if first[param] == name}
