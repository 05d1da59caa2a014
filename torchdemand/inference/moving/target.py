"""The posterior of a model with a moving baseline."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.jit.compiled import as_array, enabled
from torchdemand.core.param import SERIES, Param, substitute
from torchdemand.core.runtime import first_order
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.moving.normal_errors import Gaps, NormalErrors
from torchdemand.inference.moving.program import Program
from torchdemand.inference.moving.sweep import Sweep, divided
from torchdemand.inference.moving.tracing import traced_program
from torchdemand.inference.tape.recording import Tape
from torchdemand.inference.target import Target, Values
from torchdemand.modules.baseline.path import WEEKS
from torchdemand.modules.baseline.process import LEVEL, PASSING
from torchdemand.modules.predictor import is_additive
from torchdemand.modules.term import is_as_declared

_ALL_DENSE, _DENSE_GAPS = 300, 1000
_PERSISTENCE = 0.65  # a typical one, from week to week


def moving_obstacles(anatomy: Anatomy) -> list[str]:
    """What keeps the baseline from being integrated out in compiled trajectories."""
    ((baseline, term),) = anatomy.model.terms_with("process").items()
    if not is_additive(anatomy.model):
        return [f"{type(anatomy.model).__name__} combines its terms in its own way"]
    is_plain = is_as_declared(term, "log_likelihood", "log_density")
    return [] if is_plain else [f"term {baseline!r} changes the process"]


class MovingTarget(Target):
    """x has a coordinate for each gap, which fills it so that the panel is full."""

    reach = 1.4  # scales that can shrink to nothing have long tails
    most_dense = 1500

    def __init__(self, anatomy: Anatomy, batch: Any, held: Values | None) -> None:
        super().__init__(model := anatomy.model, batch, held=held)
        ((self.name, self.term),) = model.terms_with("process").items()
        self.anatomy, self.data = anatomy, self.batch.terms[self.name]
        linear = [k for k in anatomy.terms if k != self.name and not anatomy.form_obstacle(k)]
        self.linear = linear
        self.sweeps = {
            name: Sweep(param, self.free)
            for name in linear
            if (param := model.terms[name].coefficient).signs is not None
            and param in self.free
            and not param.domain.bounded
            and param.has_normal_prior
            and "item" not in param.dims
        }
        self.varying = [name for name in linear if not anatomy.has_fixed_features(name)]
        self.unscalable = {param for sweep in self.sweeps.values() for param in sweep.params}

        self.rivals = self._rivals()
        self.fresh = math.log1p(-(_PERSISTENCE ** (2 * WEEKS / self.term.per_year)))

        observed = self.batch.observed
        self.gaps = torch.zeros_like(observed)
        if is_as_declared(self.term, "log_likelihood") and not self.term.calibrated:
            self.gaps = torch.from_numpy(self.term.grid(self.data, observed)[1]).to(model.device)
        self.filled, self.at_gaps = observed | self.gaps, self.gaps.nonzero().unbind(-1)
        self.same = (self.term.cluster[:, None] == self.term.cluster).to(self.batch.target)
        known = observed.to(self.same)
        self.across = known / (self.same @ known).clamp_min(1)
        self.along = known / known.sum(-1, keepdim=True).clamp_min(1)
        self._order_coordinates(len(observed))
        torch_only = held or anatomy.training or not (enabled() and observed.is_cpu)
        self.compilable = not (torch_only or moving_obstacles(anatomy))

    def _order_coordinates(self, series: int) -> None:
        """Put first, where the metric is dense, the coordinates that move together.

        Neighbouring gaps follow one path. The series' intercepts all trade against the shared
        level, and their noises against the passing part.
        """
        extra = self._extra_coordinates()
        several = {p for p in self.free if SERIES in p.dims and p.shape.numel() > series}
        self._lay_out(sorted(self.free, key=several.__contains__), *extra)
        self.common = self.dimension - self.unsearched
        if self.common > _ALL_DENSE:
            self.common = self.dimension - extra[1] - sum(param.shape.numel() for param in several)

    def _extra_coordinates(self) -> tuple[int, int]:
        """How many come before the parameters', and how many after."""
        gaps = len(self.at_gaps[0])
        self.gap_piece = 0 if gaps <= _DENSE_GAPS else -1
        return (gaps, 0) if self.gap_piece == 0 else (0, gaps)

    def _traced_program(self) -> Program:
        return traced_program(self)

    def _value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            density = self.log_density(leaf := x.detach().requires_grad_())
            return density.detach(), torch.autograd.grad(density.sum(), leaf)[0]

    def log_density(self, x: Tensor) -> Tensor:
        natural, stretch = self._natural(x)
        assert self._fixed is not None
        return (
            self._log_density(*self._unpack(natural))
            + self._fixed.value_and_grad(natural)[0]
            + stretch
        )

    def _log_density(
        self, values: dict[Param, Tensor], pieces: list[Tensor], without: Param | None = None
    ) -> Tensor:
        with substitute(values):
            density = self._log_likelihood(values, pieces)
            return self._add_log_prior(density, values, pieces, without) + self._log_calibration()

    def _log_calibration(self) -> Any:
        return self.model.log_calibration()

    def slope(self, x: Tensor, param: Param, value: Tensor) -> Tensor:
        with first_order(not self.compilable):
            return super().slope(self._natural(x)[0], param, value)

    def values(self, x: Tensor, *, draw: bool = True) -> Values:
        params = self.params.values()
        if self.program is None:
            values = self._completed(*self._unpack(self._natural(x)[0]))
            found = [values[param].expand(len(x), *param.shape) for param in params]
        else:
            flat = self.program.values(x).split([param.shape.numel() for param in params], -1)
            found = [each.reshape(len(x), *p.shape) for each, p in zip(flat, params, strict=True)]
        return dict(zip(self.params, found, strict=True))

    def _completed(self, values: dict[Param, Tensor], pieces: list[Tensor]) -> dict[Param, Tensor]:
        return values

    def position(self, values: Mapping[str, Tensor]) -> Tensor:
        """Only near the values, which is all that a start needs."""
        pieces = self._unpack(super().position(values))[1]
        if self.rivals:
            white, passing = self._places(self.rivals)
            pieces[passing] = pieces[passing] - pieces[white]
        for sweep in self.sweeps.values():
            places = self._places(sweep.params)
            for place, piece in zip(places, sweep.near([pieces[i] for i in places]), strict=True):
                pieces[place] = piece
        return _joined(pieces)

    def _places(self, params: list[Param]) -> list[int]:
        return [1 + self.free.index(param) for param in params]

    def _rivals(self) -> list[Param]:
        """The scales of the shocks that last a period and of those that pass, if both are free."""
        if hasattr(self.term, "shared"):
            pair = [self.term.shared.shock, self.term.shared.passing]
        else:
            pair = [getattr(self.model.likelihood, "noise", None), self.term.own.passing]
        free = all(p in self.free and not (p.shape or p.has_learned_prior) for p in pair)
        return pair if free and all(p.domain.kind == "positive" for p in pair) else []

    def _weight(self, name: str) -> Tensor:
        """`[series, period]`: what a cell counts for in a term's exposure."""
        pool = getattr(self.model.terms[name], "pool", None)
        return self.along / len(self.along) if pool is None else pool.weight

    def _natural(self, x: Tensor, exposures: Any = None) -> tuple[Tensor, Any]:
        """The point in the parameters' own unconstrained coordinates, and the log Jacobian."""
        values, pieces = self._unpack(x)
        stretch: Any = 0
        if self.rivals:
            white, passing = self._places(self.rivals)
            pieces[white], pieces[passing] = divided(pieces[white], pieces[passing], self.fresh)
        for name, sweep in self.sweeps.items():
            exposure = (exposures or {}).get(name)
            if exposure is None and name in self.varying:
                with substitute(values):
                    features = self.model.terms[name].features(self.batch.terms[name])
                exposure = (features.abs() * self._weight(name)).sum(-1).mT
            places = self._places(sweep.params)
            natural, more = sweep.natural([pieces[i] for i in places], exposure)
            stretch = stretch + more
            for place, piece in zip(places, natural, strict=True):
                pieces[place] = piece
        return _joined(pieces), stretch

    def _log_likelihood(self, values: dict[Param, Tensor], pieces: list[Tensor]) -> Tensor:
        if not is_as_declared(self.term, "log_likelihood"):
            return super()._log_likelihood(values, pieces)
        residual = (self.batch.target - self.model.without_baseline(self.batch)) / self.data["size"]
        residual = torch.where(self.batch.observed, residual, 0)
        means = self.same @ (self.across * residual)
        guess = means + (self.along * (residual - means)).sum(-1, keepdim=True)
        errors, flat = self._gap_errors(pieces[self.gap_piece])
        filled = torch.where(self.gaps, guess, residual).expand(len(errors), -1, -1).clone()
        filled[:, self.at_gaps[0], self.at_gaps[1]] += errors
        return self.term.log_density(self.data, filled, self.filled) + flat

    def _gap_errors(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """What the gaps add to their guesses, and what turns z's normal prior into a flat one."""
        # The unit is the size of one period's surprise, which the data fix better than its parts.
        settings = self.term.settings()
        moving = settings[..., LEVEL] + math.exp(self.fresh) * settings[..., PASSING]
        noise = self.term._noise()[..., self.at_gaps[0]]
        log_unit = noise.log() + 0.5 * (1 + moving[..., None]).log()
        return log_unit.exp() * z, (0.5 * z * z + log_unit).sum(-1)

    def _traced_target(self) -> tuple[Tensor, Tensor]:
        """What the terms and the baseline explain, and the cells in which they do."""
        return self.batch.target, self.batch.observed

    def _traced_prior(self, pieces: list[Tensor]) -> Any:
        return self._gap_errors(pieces[self.gap_piece])[1] if self.gaps.any() else 0

    def _traced_errors(self, tape: Tape, values: dict[Param, Tensor], pieces: list[Tensor]) -> Any:
        grid = self.term.grid(self.data, self.filled)[0]
        settings_at = tape.slots(self.term.settings())[0]
        if not self.gaps.any():
            return NormalErrors(grid, settings_at)
        return Gaps(
            grid,
            settings_at,
            np.ascontiguousarray(self.gaps.nonzero().numpy()),
            tape.slots(self._gap_errors(pieces[self.gap_piece])[0])[0],
            self.term.cluster.numpy(),
            as_array(self.across),
            as_array(self.along),
        )


def _joined(pieces: list[Tensor]) -> Tensor:
    return torch.cat([piece.reshape(len(piece), piece[0].numel()) for piece in pieces], -1)
