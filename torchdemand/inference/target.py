"""A model's posterior as a function of one flat vector per chain."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.domain import Box
from torchdemand.core.param import SERIES, Param, substitute
from torchdemand.core.replay.step import Replayer
from torchdemand.core.runtime import first_order
from torchdemand.core.threads import map_threads
from torchdemand.data.panel import Panel
from torchdemand.inference.compiled.program import CompiledPosterior, Likelihood, TapedLikelihood
from torchdemand.inference.compiled.tape.recording import Tape
from torchdemand.inference.compiled.tracer import trace
from torchdemand.inference.fixed_priors import FixedPriors
from torchdemand.inference.rescaling import Rescaling
from torchdemand.modules.model import Model
from torchdemand.modules.predictor import Batch

Values = dict[str, Tensor]

_THREADED_CELLS = 50_000  # chains times cells


class Target:
    """The log posterior of `x`, `[chain, dimension]`, by plain gradients through the model.

    By default `x` is unconstrained. With `bounded`, it holds the parameters' values themselves,
    and an engine must keep it within `bounds()`. Parameters in `held` stay at the given values.
    Without `prior`, a bounded target leaves out the priors that have no learned parameter. With
    `compiles`, it runs as compiled code on the CPU, if it can be recorded.

    The first `common` coordinates belong to no single series. `unpack` cuts x into *pieces*: any
    extra leading coordinates, a piece for each parameter in `free`, and any extra trailing ones.
    """

    #: The term whose features have compiled code of their own, if the likelihood can use it.
    compiled_media: str | None = None
    #: Why it runs in torch, although it was asked to compile.
    fallback: str | None = None
    _is_checked = False
    #: A trajectory's length, in quarter periods of the widest direction. One suits a normal.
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
        compiles: bool = False,
    ) -> None:
        self.model = model
        self.batch = model.prepare(panel)
        self.bounded = bounded
        self.prior = prior
        self.params, self.jacobian = model.params, jacobian
        # Held values may change from one call to the next, which a tape would not see.
        self.compiles = compiles and self.batch.target.is_cpu and not held
        self.calibrated_terms = model.calibrated_terms
        #: Why coefficients that might have been integrated out are sampled.
        self.collapse_obstacles: list[str] = []
        self.held = {p: p().detach().clone()[None] for p in self.params.values() if p.fixed}
        self.held |= {self.params[name]: value for name, value in (held or {}).items()}
        self.rescaled: dict[Param, Rescaling] = {}
        #: Parameters that have coordinates of their own, and so take no `Rescaling`.
        self.unscalable: set[Param] = set()
        self._lay_out([param for param in self.params.values() if param not in self.held])

    def __setattr__(self, name: str, value: Any) -> None:
        """A replayed gradient has all but the held values built in, so other changes discard it."""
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
        self.fixed_priors = None if self.bounded else FixedPriors(self.free, extra, like)

    @cached_property
    def program(self) -> CompiledPosterior | None:
        """Compiled code for the gradient and for whole trajectories, in the present coordinates."""
        if not self.compiles:
            return None
        # Later programs record the same model, so one comparison with torch is enough.
        found = trace(self, check=not self._is_checked)
        if isinstance(found, str):
            self.compiles, self.fallback = False, found
            return None
        self._is_checked = True
        return found

    def _discard_program(self) -> None:
        """Call it when the coordinates have changed."""
        vars(self).pop("program", None)
        self.replayer = Replayer()

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log density by chain, up to a constant, and its gradient."""
        if self.program is not None:
            return self.program.value_and_grad(x)
        if not x.is_cpu:
            return self.replayer(self._holding, x, list(self.held.values()))
        if len(x) * self.batch.target.numel() < _THREADED_CELLS:
            return self.torch_value_and_grad(x)
        # A share of the chains per thread beats threads within each operation.
        densities, grads = zip(*map_threads(self.torch_value_and_grad, x), strict=True)
        return torch.cat(densities), torch.cat(grads)

    def _holding(self, x: Tensor, held: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The held values may change between calls, so a replay needs them as arguments."""
        self.held = dict(zip(self.held, held, strict=True))
        return self.torch_value_and_grad(x)

    def torch_value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`value_and_grad` by autograd, in this thread."""
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            density = self._log_density(*self.unpack(leaf))
            (grad,) = torch.autograd.grad(density.sum(), leaf, materialize_grads=True)
        if self.fixed_priors is None:
            return density.detach(), grad
        fixed, fixed_grad = self.fixed_priors.value_and_grad(x)
        return density.detach() + fixed, grad + fixed_grad

    def log_density(self, x: Tensor) -> Tensor:
        """The log density with its graph, which also reaches the weights of `torch.nn` layers."""
        x, log_jacobian = self.unconstrained(x)
        fixed = 0 if self.fixed_priors is None else self.fixed_priors.value_and_grad(x)[0]
        return self._log_density(*self.unpack(x)) + fixed + log_jacobian

    def slope(self, x: Tensor, param: Param, value: Tensor) -> Tensor:
        """The gradient by a rescaled parameter's `value` of all but its own prior."""
        x, leaf = self.unconstrained(x)[0], value.detach().requires_grad_()
        with torch.enable_grad():
            density = self._log_density(*self.unpack(x, {param: leaf}), without=param)
            return torch.autograd.grad(density.sum(), leaf, materialize_grads=True)[0]

    def rescale(self, x: Tensor, rescaling: Rescaling) -> Tensor:
        """Change a parameter's coordinates. Returns the same point in the new ones."""
        values, pieces = self.unpack(x)
        self.rescaled[rescaling.param] = rescaling
        self._discard_program()
        with substitute(values):
            z = rescaling.position(values[rescaling.param])
        pieces[1 + self.free.index(rescaling.param)] = z
        return joined(pieces)

    def refine(self, x: Tensor) -> None:
        """Adapt the coordinates to a point near the mode."""

    def values(self, x: Tensor, *, draw: bool = True) -> Values:
        """Every parameter, `[chain, *shape]`, in internal units.

        Any that x leaves out are drawn from their conditional, or put at its mean.
        """
        values, pieces = self.unpack(self.unconstrained(x)[0])
        with substitute(values):
            values |= self._left_out(pieces, draw)
        return {name: values[p].expand(len(x), *p.shape) for name, p in self.params.items()}

    def _left_out(self, pieces: list[Tensor], draw: bool) -> dict[Param, Tensor]:
        """The values of the parameters that have no piece of x."""
        return {}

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

    def unconstrained(self, x: Tensor, exposure: Tensor | None = None) -> tuple[Tensor, Any]:
        """x in the parameters' own coordinates, and the log Jacobian, if a subclass has others.

        `exposure` is that of `compiled_media`, `[chain, series, channel]`, if it is known.
        """
        return x, 0

    def exposure_weight(self, name: str) -> Tensor:
        """`[series, period]`: the weight of each cell in a term's exposure, if one is needed."""
        return self.batch.target[:0]

    def compile_obstacle(self) -> str | None:
        """Why `record_likelihood` does not apply to this model."""
        return None

    def record_likelihood(
        self, tape: Tape, values: dict[Param, Tensor], pieces: list[Tensor]
    ) -> Likelihood:
        """The likelihood as compiled code takes it, with its inputs recorded on the tape."""
        return TapedLikelihood(int(tape.slots(self.model.log_likelihood(self.batch).sum())))

    def _prefers_compiled_terms(self) -> bool:
        """Whether terms should use their own compiled code within a gradient by torch."""
        return True

    def _is_direct(self, param: Param) -> bool:
        """Whether x holds the parameter's value itself. Only a box can be kept by bounds."""
        return self.bounded and isinstance(param.domain, Box)

    def unpack(
        self, x: Tensor, given: Mapping[Param, Tensor] | None = None
    ) -> tuple[dict[Param, Tensor], list[Tensor]]:
        """The parameters' values, and x's pieces. x is as `unconstrained` gives it."""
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
        with substitute(values), first_order(self._prefers_compiled_terms()):
            density = self._log_likelihood(values, pieces)
            density = self.add_log_prior(density, values, pieces, without)
            for term in self.calibrated_terms:
                density = density + term.log_calibration(self.model.training_what_if)
            return density

    def _log_likelihood(self, values: dict[Param, Tensor], pieces: list[Tensor]) -> Tensor:
        # Summed in float64: a float32 total is too coarse for an acceptance test.
        cells = self.model.log_likelihood(self.batch).flatten(-self.batch.target.dim())
        return cells.sum(-1, dtype=torch.float64)

    def add_log_prior(
        self,
        total: Tensor,
        values: Mapping[Param, Tensor],
        pieces: list[Tensor],
        without: Param | None = None,
    ) -> Tensor:
        """Add the priors and log Jacobians that `fixed_priors` does not cover."""
        for param, raw in zip(self.free, pieces[1:-1], strict=True):
            if param is without or (self.fixed_priors and param in self.fixed_priors.covered):
                continue
            if self.prior or param.has_learned_prior:
                total = total + param.log_prior(values[param])
            if param in self.rescaled:
                total = total + param.total(self.rescaled[param].log_jacobian(raw, values[param]))
            elif self.jacobian and not self._is_direct(param):
                total = total + param.total(param.domain.log_jacobian(raw))
        return total


def joined(pieces: list[Tensor]) -> Tensor:
    """x from the pieces that `Target.unpack` cut it into."""
    return torch.cat([piece.reshape(len(piece), piece[0].numel()) for piece in pieces], -1)
