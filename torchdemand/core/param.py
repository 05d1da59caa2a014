"""The one declaration of a parameter: shape, labels, constraint, and prior or penalty."""

import copy
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchdemand.core.component import Component, constant
from torchdemand.core.distributions import Flat, Restricted, SignedNormal
from torchdemand.core.domain import Box
from torchdemand.core.penalty import Penalizing, is_penalty, within
from torchdemand.core.prior import GaussianPrior, JointPrior, Prior, is_normal, support_limits
from torchdemand.core.runtime import ThreadValue, assigned, default_device, seeded
from torchdemand.data.labels import Label

SERIES = "series"

_VALUES = ThreadValue(None)  # by parameter, while an engine or an analysis gives the values
_NO_LATENTS = ThreadValue(False)


def substitute(values: Mapping["Param", Tensor]) -> AbstractContextManager[None]:
    """Within the block, and in this thread only, each parameter reads its value from `values`."""
    return assigned(_VALUES, values)


def is_differentiated(param: "Param") -> bool:
    """Whether autograd is following the parameter's own value, as in a user's training loop."""
    values = _VALUES.get()
    value = param.raw if values is None else values.get(param)
    return value is not None and value.requires_grad and torch.is_grad_enabled()


class _ReadRecorder(dict["Param", Tensor]):
    """Values for `substitute` that default to each parameter's own. Its keys are those read."""

    def __contains__(self, param: object) -> bool:
        return True

    def __missing__(self, param: "Param") -> Tensor:
        return self.setdefault(param, param.domain.constrain(param.raw.detach()))


def traced(compute: Callable[[], Tensor]) -> tuple[Tensor, set["Param"]]:
    """The result of `compute`, and the parameters that it read."""
    with substitute(values := _ReadRecorder()):
        return compute(), set(values)


class Param(Component):
    """A learned quantity. Calling it gives its value, `[..., *shape]`, with any batch axes first.

    Args:
        dims: each axis' name and labels, as in `{"channel": ["tv", "search"]}`.
        prior: its prior, whose support also constrains it. A penalty is accepted here too.
        penalty: an object with `value(x)` and `prox(x, step)`, in place of a prior.
        signs: +1, -1 or 0 (free) for each element.
        bounds: lower and upper limits, in internal units.
        unit: what one internal unit is in the user's units, per element.
        init: the starting value; by default the middle of the prior.
        mask: false for elements that the model never reads. Results leave them out.
        items: the product of each label, for an axis whose labels are not products themselves.
        bulky: if very large, samplers keep its moments and only some of its draws.
        period: for an angle, the length of its circle.
        fixed: no engine moves it.
        auxiliary: it serves only a prior, and results leave it out.
    """

    unit: Tensor
    start: Tensor
    signs: Tensor | None
    mask: Tensor | None
    raw: nn.Parameter
    has_learned_prior: bool
    has_normal_prior: bool
    domain: Any
    penalty: Any
    prior: Prior | None

    def __init__(
        self,
        dims: Mapping[str, Sequence[Label]] | None = None,
        *,
        prior: Prior | None = None,
        penalty: Penalizing | None = None,
        signs: Any = 0,
        bounds: tuple[Any, Any] = (-math.inf, math.inf),
        unit: Any = 1.0,
        init: Any = None,
        mask: Any = None,
        items: Mapping[str, Sequence[Label]] | None = None,
        bulky: bool = False,
        auxiliary: bool = False,
        fixed: bool = False,
        period: float | None = None,
    ) -> None:
        super().__init__()
        if prior is not None and penalty is not None:
            raise ValueError("A parameter takes a prior or a penalty, not both.")
        self.dims = {name: list(labels) for name, labels in (dims or {}).items()}
        self.shape = torch.Size(map(len, self.dims.values()))
        self.items, self.fixed, self.period = dict(items or {}), fixed, period
        self.bulky, self.auxiliary = bulky, auxiliary
        # Copies keep these, so that a model can warn if a parameter meant to be shared was copied.
        self._origin, self._is_argument, self._is_copy = uuid.uuid4(), False, False
        self.register_buffer("mask", None if mask is None else constant(mask) > 0, persistent=False)
        self.declared: dict[str, Any] = {"signs": signs, "bounds": bounds, "init": init}
        self.declared["prior"] = penalty or prior
        self.register_buffer("unit", constant(unit))
        self.register_buffer("signs", None, persistent=False)
        self.register_buffer("start", None, persistent=False)
        set_prior(self, penalty or prior)

    def forward(self) -> Tensor:
        """The value in internal units: an engine's or a draw's if one is set, or else its own."""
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
        return self._labels(None)

    def names(self, name: str, entries: Tensor | None = None) -> list[str]:
        """A row name, as in `media[tv]`, for every element or for those at these flat indices.

        Args:
            name: the parameter's own, as in `model.params`.
            entries: flat indices in row-major order, or None for all.
        """
        return [f"{name}[{label}]" if label else name for label in self._labels(entries)]

    @property
    def is_gaussian(self) -> bool:
        """Whether the parameter is normal given its hyperparameters, apart from any signs."""
        return self.has_normal_prior and not (self.domain.bounded or self.fixed)

    @property
    def entries(self) -> Tensor:
        """The flat indices of the elements that the model reads."""
        every = torch.arange(self.shape.numel(), device=self.unit.device)
        return every if self.mask is None else every[self.mask.flatten()]

    def _labels(self, entries: Tensor | None) -> list[str]:
        flat = np.arange(self.shape.numel()) if entries is None else entries.cpu().numpy()
        axes = list(self.dims.values())
        cells = zip(*np.unravel_index(flat, self.shape), strict=True) if axes else [()]
        parts = ([axis[i] for axis, i in zip(axes, cell, strict=True)] for cell in cells)
        return [", ".join(str(part) for part in each if part is not None) for each in parts]

    def in_units(self, value: Tensor, entries: Tensor | None = None) -> Tensor:
        """An internal value in the user's units: the whole, or `[..., entry]` for flat indices.

        Args:
            value: `[..., *shape]`, or `[..., entry]` with `entries`.
            entries: the flat indices that `value` holds, or None for all.
        """
        unit = self.unit if entries is None else self.unit.expand(self.shape).flatten()[entries]
        return value * unit

    def unwrapped(self, draws: Tensor) -> Tensor:
        """An angle's draws within half a period of their circular mean, ready to be averaged.

        Args:
            draws: `[chain, draw, *shape]`. Without a `period` they are returned as they are.
        """
        if self.period is None:
            return draws
        angle = draws * (2 * math.pi / self.period)
        direction = angle.sin().mean((0, 1)).atan2(angle.cos().mean((0, 1)))
        mean = direction / (2 * math.pi) % 1 * self.period
        return (draws - mean + self.period / 2) % self.period + mean - self.period / 2

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of a Gaussian prior, in internal units."""
        assert isinstance(self.prior, GaussianPrior)
        loc, scale = self.prior.moments()
        if self.prior.unit is not None:
            loc, scale = loc / self.prior.unit, scale / self.prior.unit
        if self.mask is None:
            return loc, scale
        # Masked elements are standard normal, so they tell the hyperparameters nothing.
        return torch.where(self.mask, loc, 0), torch.where(self.mask, scale, 1)

    def distribution(self) -> Distribution:
        """The prior in internal units, given the current values of its hyperparameters."""
        if self.prior is None:
            return Flat(self.domain, self.start)
        if self.has_normal_prior and not self.domain.bounded:
            return SignedNormal(*self.moments(), self.signs, self.domain)
        if isinstance(self.prior, JointPrior):
            return self.prior.distribution_on(self.domain)
        with default_device(self.domain.lower.device):  # for arguments that are plain numbers
            return Restricted(self.prior.distribution(), self.prior.unit, self.domain)

    def log_prior(self, value: Tensor) -> Tensor:
        """The log prior density, or minus the penalty, with the batch axes of `value`.

        Args:
            value: `[..., *shape]`, in internal units.
        """
        if self.penalty is None:
            prior = self.distribution()
            density = prior.log_prob(value)
            axes = len(self.shape) - len(prior.event_shape)
            return density.sum(tuple(range(-axes, 0))) if axes else density
        batch = value.shape[: value.dim() - len(self.shape)]
        each = [self.penalty.value(x).sum() for x in value.reshape(-1, *self.shape)]
        return -torch.stack(each).reshape(batch)

    def total(self, elementwise: Tensor) -> Tensor:
        """Sum over the parameter's own axes.

        Args:
            elementwise: `[..., *shape]`, such as a density for each element.
        """
        return elementwise.sum(tuple(range(-len(self.shape), 0))) if self.shape else elementwise

    def assign(self, value: Tensor) -> None:
        """Set the value, in internal units.

        Args:
            value: of the parameter's shape, and within its signs and bounds.
        """
        with torch.no_grad():
            self.raw.copy_(self.domain.unconstrain(value.to(self.raw)))

    def _batch_axes(self) -> int:
        return self().dim() - len(self.shape)

    def resized(self, dims: Mapping[str, Sequence[Label]], unit: Any = 1.0) -> "Param":
        """A new parameter with the same prior, signs, bounds and start, and other axes.

        Args:
            dims: each axis' name and labels.
            unit: what one internal unit is in the user's units, per element.
        """
        resized = Param(dims, unit=unit, fixed=self.fixed, **self.declared)
        resized._origin, resized._is_copy = self._origin, self._is_argument
        return resized

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _attach_penalty(self)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["labels"] = self._axis_labels()

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        if metadata.get("labels", own := self._axis_labels()) != own:
            raise ValueError(
                f"The state of {prefix[:-1]!r} was saved for other labels, or another order of "
                f"them, along {', '.join(own)}. To load it by position, pass dict(state)."
            )
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        _attach_penalty(self)  # assign=True replaces raw

    def _axis_labels(self) -> dict[str, list[str]]:
        return {name: list(map(str, labels)) for name, labels in self.dims.items()}


def set_prior(param: Param, prior: Any) -> None:
    """Set the prior or penalty while a model is built, and derive the domain and the start."""
    param.penalty, prior = (copy.deepcopy(prior), None) if is_penalty(prior) else (None, prior)
    if prior is not None and not isinstance(prior, Prior):
        raise TypeError(f"Expected a prior from torchdemand.priors, or a penalty, not {prior!r}.")
    signs = constant(param.declared["signs"])
    param.signs = signs if signs.any() else None
    param.prior = prior = None if prior is None else prior.copy_for(param)
    param.has_learned_prior = prior is not None and prior.learns_hyperparameters()
    param.has_normal_prior = is_normal(prior)
    if isinstance(prior, JointPrior):
        param.domain, start = prior.domain_and_start()
    else:
        param.domain = _allowed_box(param)
        start = _starting_value(param)
    param.start = start.expand(param.shape).clone()
    if param.penalty is not None and param.domain.kind != "real":
        # A prox acts on the value itself, so the bounds must be part of the penalty.
        param.penalty = within(param.penalty, param.domain.lower, param.domain.upper)
        param.domain, param.signs = Box(param.start - math.inf, param.start + math.inf), None
    param.raw = nn.Parameter(param.domain.unconstrain(param.start), requires_grad=not param.fixed)
    _attach_penalty(param)


def _attach_penalty(param: Param) -> None:
    """`ProximalGradient` reads the penalty from the tensor, and a new or copied tensor lacks it."""
    param.raw.penalty = param.penalty  # type: ignore[attr-defined]


def _allowed_box(param: Param) -> Box:
    """The intersection of the bounds, the signs and the prior's support."""
    lower, upper = (constant(limit).expand(param.shape) for limit in param.declared["bounds"])
    bounded = bool(lower.isfinite().any() or upper.isfinite().any())
    if param.signs is not None:
        lower = torch.where(param.signs > 0, lower.clamp_min(0), lower)
        upper = torch.where(param.signs < 0, upper.clamp_max(0), upper)
    if param.prior is not None:
        least, most = support_limits(param.prior)
        truncated = bool((lower > least).any() or (upper < most).any())
        renormalised = param.has_normal_prior and not bounded
        if truncated and not renormalised and param.has_learned_prior:
            raise ValueError(
                f"{type(param.prior).__name__} has learned hyperparameters, so it cannot be "
                "cut by these bounds. Use fixed hyperparameters, or signs with a normal prior."
            )
        lower, upper = lower.maximum(least), upper.minimum(most)
    if lower.shape != param.shape:
        raise ValueError(f"The prior's arguments do not fit the shape {tuple(param.shape)}.")
    if not (lower < upper).all():
        raise ValueError(f"The prior {param.prior} has no mass within the sign or bounds given.")
    return Box(lower.clone(), upper.clone(), bounded)


def _starting_value(param: Param) -> Tensor:
    """The declared `init`, or else a central value of the prior, strictly inside the domain."""
    if param.declared["init"] is not None:
        return constant(param.declared["init"])
    if param.prior is None:
        return param.domain.constrain(torch.zeros_like(param.domain.lower))
    if param.has_normal_prior:
        loc, scale = (moment.detach() for moment in param.moments())
        lower, upper = param.domain.lower, param.domain.upper
        margin = 0.5 * scale.minimum(upper - lower)
        return loc.clamp(lower + margin, upper - margin)
    with seeded(0, torch.device("cpu")), torch.no_grad():
        return param.distribution().middle()  # type: ignore[attr-defined]


def without_latents() -> AbstractContextManager[None]:
    """Within the block, every `Latent` is zero."""
    return assigned(_NO_LATENTS, True)


class Latent(nn.Module):
    """A quantity that engines integrate out, and that its term draws for the analyses afterwards.

    Calling it gives those draws, or else its posterior mean.
    """

    mean: Tensor
    series_axes: ClassVar = {"mean": 0}

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.register_buffer("mean", constant(np.zeros(shape)))

    def forward(self) -> Tensor:
        values: Any = _VALUES.get() or {}
        return torch.zeros_like(self.mean) if _NO_LATENTS.get() else values.get(self, self.mean)


def params_of(module: nn.Module, prefix: str = "") -> dict[str, Param]:
    """A module's parameters by attribute path. Hyperparameters come before their parameter."""
    found: dict[str, Param] = {}
    for name, child in module.named_children():
        found |= params_of(child, f"{prefix}.{name}" if prefix else name)
    if isinstance(module, Param):
        found[prefix] = module
    first = {param: name for name, param in reversed(found.items())}
    return {name: param for name, param in found.items() if first[param] == name}


def latents_of(module: nn.Module) -> dict[str, Latent]:
    """A module's latent quantities by attribute path."""
    return {name: each for name, each in module.named_modules() if isinstance(each, Latent)}


def undeclared_weights(model: nn.Module) -> dict[str, nn.Parameter]:
    """The trainable tensors that no `Param` declares, such as those of `torch.nn` layers."""
    declared = {id(param.raw) for param in params_of(model).values()}
    trainable = [(path, x) for path, x in model.named_parameters() if x.requires_grad]
    return {path.removeprefix("terms."): x for path, x in trainable if id(x) not in declared}
