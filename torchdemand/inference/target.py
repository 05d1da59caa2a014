"""A model's posterior as a function of one flat vector per chain."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.domain import Box
from torchdemand.core.param import SERIES, Param, substitute
from torchdemand.core.replay.step import Replayer
from torchdemand.core.runtime import first_order
from torchdemand.core.threads import map_threads
from torchdemand.data.panel import Panel
from torchdemand.inference.fixed_priors import FixedPriors
from torchdemand.inference.hmc.compiled import value_and_grad
from torchdemand.inference.rescaling import Rescaling
from torchdemand.modules.model import Model
from torchdemand.modules.predictor import Batch

Values = dict[str, Tensor]

_THREADED_CELLS = 50_000  # chains times cells


class Target:
    """The log posterior of `x`, `[chain, dimension]`, by plain gradients through the model.

    By default `x` is unconstrained. With `bounded`, it holds the parameters' values themselves,
    and an engine must keep it within `bounds()`. Parameters in `held` stay at the given values,
    and a bounded target can leave out the fixed priors.
    Coordinates that belong to single series come last, after the first `common`.
    """

    #: Compiled code for the gradient and for whole trajectories, if a subclass has any.
    program: Any = None
    #: Whether to record a `_traced_program` when there is none, as after new coordinates.
    compilable = False
    _has_agreed = False
    #: How far a trajectory goes, in quarter turns. One suits a nearly normal posterior.
    reach = 1.0
    #: How many of the common coordinates can have a dense metric.
    most_dense = 500
    #: How many of the last coordinates the search for a mode leaves at zero.
    unsearched = 0
    #: How often that search should `refine` the coordinates.
    refinements = 0
    #: Runs the gradient on an accelerator.
    replayer: Replayer

    def __init__(
        self,
        model: Model,
        panel: Panel | Batch,
        *,
        bounded: bool = False,
        held: Mapping[str, Tensor] | None = None,
        prior: bool = True,
        jacobian: bool = True,
    ) -> None:
        self.model = model
        self.batch = model.prepare(panel)
        self.bounded = bounded
        self.prior = prior
        self.params, self.jacobian = model.params, jacobian
        self.held = {p: p().detach().clone()[None] for p in self.params.values() if p.fixed}
        self.held |= {self.params[name]: value for name, value in (held or {}).items()}
        self.rescaled: dict[Param, Rescaling] = {}
        #: Parameters that have coordinates of their own, and so take no `Rescaling`.
        self.unscalable: set[Param] = set()
        self._lay_out([param for param in self.params.values() if param not in self.held])

    def __setattr__(self, name: str, value: Any) -> None:
        """A recorded gradient has all but the held values built in, so any other change ends it."""
        super().__setattr__(name, value)
        if name != "held":
            super().__setattr__("replayer", Replayer())

    def _lay_out(self, params: list[Param], extra_common: int = 0, extra_local: int = 0) -> None:
        """Order x as: extra common coordinates, the parameters, extra local coordinates."""
        self.free = sorted(params, key=lambda param: SERIES in param.dims)
        self.sizes = [extra_common, *(param.shape.numel() for param in self.free), extra_local]
        self.dimension = sum(self.sizes)
        self.common = extra_common + sum(p.shape.numel() for p in self.free if SERIES not in p.dims)
        extra, like = (extra_common, extra_local), self.batch.target
        self._fixed = None if self.bounded else FixedPriors(self.free, extra, like)

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log density by chain, up to a constant, and its gradient."""
        if self.program is None and self.compilable:
            self._compile()
        if self.program is not None:
            return value_and_grad(self.program, x)
        if not x.is_cpu:
            return self.replayer(self._holding, x, list(self.held.values()))
        if len(x) * self.batch.target.numel() < _THREADED_CELLS:
            return self._value_and_grad(x)
        # A share of the chains per thread beats threads within each operation.
        densities, grads = zip(*map_threads(self._value_and_grad, x), strict=True)
        return torch.cat(densities), torch.cat(grads)

    def _holding(self, x: Tensor, held: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The held values may change between calls, so a replay needs them as arguments."""
        self.held = dict(zip(self.held, held, strict=True))
        return self._value_and_grad(x)

    def _value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            density = self._log_density(*self._unpack(leaf))
            (grad,) = torch.autograd.grad(density.sum(), leaf, materialize_grads=True)
        if self._fixed is None:
            return density.detach(), grad
        fixed, fixed_grad = self._fixed.value_and_grad(x)
        return density.detach() + fixed, grad + fixed_grad

    def log_density(self, x: Tensor) -> Tensor:
        """With its graph, which also reaches the weights of stock layers."""
        fixed = 0 if self._fixed is None else self._fixed.value_and_grad(x)[0]
        return self._log_density(*self._unpack(x)) + fixed

    def slope(self, x: Tensor, param: Param, value: Tensor) -> Tensor:
        """The gradient by a rescaled parameter's `value` of all but its own prior."""
        leaf = value.detach().requires_grad_()
        with torch.enable_grad():
            density = self._log_density(*self._unpack(x, {param: leaf}), without=param)
            return torch.autograd.grad(density.sum(), leaf, materialize_grads=True)[0]

    def rescale(self, x: Tensor, rescaling: Rescaling) -> Tensor:
        """Change a parameter's coordinates. Returns the same point in the new ones."""
        values, pieces = self._unpack(x)
        self.rescaled[rescaling.param], self.program = rescaling, None
        with substitute(values):
            z = rescaling.position(values[rescaling.param])
        pieces[1 + self.free.index(rescaling.param)] = z
        return torch.cat([piece.reshape(len(x), piece[0].numel()) for piece in pieces], -1)

    def refine(self, x: Tensor) -> None:
        """Adapt the coordinates to a point near the mode."""

    def values(self, x: Tensor, *, draw: bool = True) -> Values:
        """Every parameter, `[chain, *shape]`, in internal units.

        Any that x leaves out are drawn from their conditional, or put at its mean.
        """
        values, _ = self._unpack(x)
        return {name: values[p].expand(len(x), *p.shape) for name, p in self.params.items()}

    def position(self, values: Mapping[str, Tensor]) -> Tensor:
        """The inverse of `values` before any rescaling, with zero for any extra coordinates."""
        given = {self.params[name]: value for name, value in values.items()}
        chains = len(next(iter(values.values())))
        pieces = [
            given[p] if self._is_direct(p) else p.domain.unconstrain(given[p]) for p in self.free
        ]
        flat = [piece.reshape(chains, -1) for piece in pieces]
        return torch.nn.functional.pad(torch.cat(flat, -1), (self.sizes[0], self.sizes[-1]))

    def start(self) -> Tensor:
        """The declared starting values, as one chain."""
        return self.position({name: param.start[None] for name, param in self.params.items()})

    def bounds(self) -> tuple[Tensor, Tensor]:
        limits = [
            (p.domain.lower, p.domain.upper)
            if self._is_direct(p)
            else (p.start - torch.inf, p.start + torch.inf)
            for p in self.free
        ]
        lower, upper = (torch.cat([pair[side].flatten() for pair in limits]) for side in (0, 1))
        return lower, upper

    def _traced_program(self) -> Any:
        raise NotImplementedError

    @first_order(False)  # first-order code would have to be compiled as well
    def _compile(self) -> None:
        """Only the first program is checked, since later ones record the same model."""
        trace = self._traced_program
        self.program = trace() if self._has_agreed else self._checked(trace)
        self.compilable = self._has_agreed = self.program is not None

    def _checked(self, trace: Callable[[], Any]) -> Any:
        """The whole gradient as compiled code, if nothing in it needs torch."""
        try:
            program = trace()
        except Exception:  # a real fault comes up again in torch
            return None
        # A layer of the user's could read its parameters in a way that no tape sees.
        x = self.start()
        x = x + 0.1 * torch.arange(1, self.dimension + 1, device=x.device).to(x).sin()
        pairs = zip(value_and_grad(program, x), self._value_and_grad(x), strict=True)
        rounding = max(torch.finfo(x.dtype).eps ** 0.75, 1e-8)
        agree = ((a - b).abs().max() <= rounding * (1 + b.abs().max()) for a, b in pairs)
        return program if all(agree) else None

    def _is_direct(self, param: Param) -> bool:
        """Whether x holds the parameter's value itself. Only a box can be kept by bounds."""
        return self.bounded and isinstance(param.domain, Box)

    def _unpack(
        self, x: Tensor, given: Mapping[Param, Tensor] | None = None
    ) -> tuple[dict[Param, Tensor], list[Tensor]]:
        pieces, values = list(x.split(self.sizes, -1)), dict(self.held)
        for index, param in enumerate(self.free, 1):
            if len(param.shape) != 1:
                pieces[index] = pieces[index].reshape(len(x), *param.shape)
            if given and param in given:
                values[param] = given[param]
            elif param in self.rescaled:
                with substitute(values):
                    values[param] = self.rescaled[param].value(pieces[index])
            elif self._is_direct(param):
                values[param] = pieces[index]
            else:
                values[param] = param.domain.constrain(pieces[index])
        return values, pieces

    def _log_density(
        self, values: dict[Param, Tensor], pieces: list[Tensor], without: Param | None = None
    ) -> Tensor:
        with substitute(values), first_order():
            density = self._log_likelihood(values, pieces)
            density = self._add_log_prior(density, values, pieces, without)
            return (
                density + self.model.log_calibration() if self.model.calibrated_terms else density
            )

    def _log_likelihood(self, values: dict[Param, Tensor], pieces: list[Tensor]) -> Tensor:
        # Summed in float64: a float32 total is too coarse for an acceptance test.
        cells = self.model.log_likelihood(self.batch).flatten(-self.batch.target.dim())
        return cells.sum(-1, dtype=torch.float64)

    def _add_log_prior(
        self,
        total: Tensor,
        values: Mapping[Param, Tensor],
        pieces: list[Tensor],
        without: Param | None = None,
    ) -> Tensor:
        """Add what `FixedPriors` does not cover."""
        for param, raw in zip(self.free, pieces[1:-1], strict=True):
            if param is without or (self._fixed is not None and param in self._fixed.covered):
                continue
            if self.prior or param.has_learned_prior:
                total = total + param.log_prior(values[param])
            if param in self.rescaled:
                total = total + param.total(self.rescaled[param].log_jacobian(raw, values[param]))
            elif self.jacobian and not self._is_direct(param):
                total = total + param.total(param.domain.log_jacobian(raw))
        return total
