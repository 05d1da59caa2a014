"""The posterior of a model with a moving baseline."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.jit.compiled import as_array
from torchdemand.core.param import SERIES, Param, substitute
from torchdemand.core.state_space.batched import split_settings
from torchdemand.core.state_space.compiled import nanoseconds
from torchdemand.core.state_space.process import LEVEL, PASSING, PERSISTENCE, WEEKS
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.compiled.tape.recording import Tape
from torchdemand.inference.moving.coordinates import TotalAndShares, white_and_passing
from torchdemand.inference.moving.likelihood import FilteredLikelihood
from torchdemand.inference.moving.normal_errors import GappedErrors, NormalErrors
from torchdemand.inference.target import Target, Values, joined
from torchdemand.modules.baseline.protocol import overrides_form, state_space_baselines
from torchdemand.modules.predictor import is_additive

_ALL_DENSE, _DENSE_GAPS = 300, 1000  # the most coordinates, and gaps, that all get a dense metric
_PERSISTENCE = 0.65  # a typical one, from week to week


class MovingTarget(Target):
    """The baseline is integrated out. The filter needs a full panel, so x also fills the gaps.

    A *gap* is a cell that a series lacks while another series of its cluster has that period.
    """

    reach = 1.4  # scales that can shrink to nothing have long tails
    most_dense = 1500

    def __init__(self, anatomy: Anatomy, batch: Any, held: Values | None) -> None:
        model = anatomy.model
        super().__init__(model, batch, held=held, compiles=not anatomy.training)
        ((self.name, self.term),) = state_space_baselines(model).items()
        self.compiled_media = anatomy.built_in_media()
        self.data = self.batch.terms[self.name]
        linear = [k for k in anatomy.terms if k != self.name and not anatomy.form_obstacle(k)]
        self.fixed = [name for name in linear if anatomy.has_fixed_features(name)]
        self.totals = {
            name: TotalAndShares(param, self.free, self._usual_shares(name))
            for name in linear
            if (param := model.terms[name].coefficient).signs is not None
            and param in self.free
            and not param.domain.bounded
            and param.has_normal_prior
            and "item" not in param.dims
        }
        self.unscalable = {param for each in self.totals.values() for param in each.params}

        self.confounded = self._confounded_scales()
        #: The log of the share of the passing part's variance that is new in each period.
        self.log_new_share = math.log1p(-(_PERSISTENCE ** (2 * WEEKS / self.term.per_year)))

        observed = self.batch.observed
        self.gaps = torch.zeros_like(observed)
        if not (overrides_form(self.term, "log_likelihood") or self.term.samples_path):
            self.gaps = torch.from_numpy(self.term.grid(self.data, observed)[1]).to(model.device)
        self.filled, self.at_gaps = observed | self.gaps, self.gaps.nonzero().unbind(-1)
        self.same = (self.term.cluster[:, None] == self.term.cluster).to(self.batch.target)
        known = observed.to(self.same)
        # The weights of a cell in its period's mean, and in its series' mean.
        self.across = known / (self.same @ known).clamp_min(1)
        self.along = known / known.sum(-1, keepdim=True).clamp_min(1)
        self._order_coordinates(len(observed))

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

    def torch_value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            density = self.log_density(leaf := x.detach().requires_grad_())
            return density.detach(), torch.autograd.grad(density.sum(), leaf)[0]

    def _prefers_compiled_terms(self) -> bool:
        """Beside a program, torch gives only a few gradients, which do not pay for compiling."""
        return not self.compiles

    def values(self, x: Tensor, *, draw: bool = True) -> Values:
        if self.program is None:
            return super().values(x, draw=draw)
        params = self.params.values()
        flat = self.program.values(x).split([param.shape.numel() for param in params], -1)
        found = [each.reshape(len(x), *p.shape) for each, p in zip(flat, params, strict=True)]
        return dict(zip(self.params, found, strict=True))

    def position(self, values: Mapping[str, Tensor]) -> Tensor:
        """A point near these values, which is all that a start needs."""
        pieces = self.unpack(super().position(values))[1]
        if self.confounded:
            white, passing = self._places(self.confounded)
            pieces[passing] = pieces[passing] - pieces[white]
        for total in self.totals.values():
            places = self._places(total.params)
            for place, piece in zip(places, total.near([pieces[i] for i in places]), strict=True):
                pieces[place] = piece
        return joined(pieces)

    def _places(self, params: list[Param]) -> list[int]:
        return [1 + self.free.index(param) for param in params]

    def _confounded_scales(self) -> list[Param]:
        """The baseline's pair, if both are plain positive parameters that the sampler moves."""
        pair = self.term.confounded_scales()
        free = all(p in self.free and not (p.shape or p.has_learned_prior) for p in pair)
        return pair if free and all(p.domain.kind == "positive" for p in pair) else []

    def _usual_shares(self, name: str) -> Tensor | None:
        pool = getattr(self.model.terms[name], "pool", None)
        return None if pool is None or name in self.fixed else pool.usual_shares()

    def exposure_weight(self, name: str) -> Tensor:
        pool = getattr(self.model.terms[name], "pool", None)
        return self.along / len(self.along) if pool is None else pool.weight

    def unconstrained(self, x: Tensor, exposure: Tensor | None = None) -> tuple[Tensor, Any]:
        values, pieces = self.unpack(x)
        log_jacobian: Any = 0
        if self.confounded:
            white, passing = self._places(self.confounded)
            size, ratio = pieces[white], pieces[passing]
            pieces[white], pieces[passing] = white_and_passing(size, ratio, self.log_new_share)
        for name, total in self.totals.items():
            own = exposure if name == self.compiled_media else None
            if own is None and name not in self.fixed:
                with substitute(values):
                    features = self.model.terms[name].features(self.batch.terms[name])
                own = (features.abs() * self.exposure_weight(name)).sum(-1).mT
            places = self._places(total.params)
            raw, more = total.unconstrained([pieces[i] for i in places], own)
            log_jacobian = log_jacobian + more
            for place, piece in zip(places, raw, strict=True):
                pieces[place] = piece
        return joined(pieces), log_jacobian

    def _log_likelihood(self, values: dict[Param, Tensor], pieces: list[Tensor]) -> Tensor:
        if overrides_form(self.term, "log_likelihood"):
            return super()._log_likelihood(values, pieces)
        residual = (self.batch.target - self.model.without_baseline(self.batch)) / self.data["size"]
        residual = torch.where(self.batch.observed, residual, 0)
        means = self.same @ (self.across * residual)
        guess = means + (self.along * (residual - means)).sum(-1, keepdim=True)
        errors, log_jacobian = self._gap_errors(pieces[self.gap_piece])
        filled = torch.where(self.gaps, guess, residual).expand(len(errors), -1, -1).clone()
        filled[:, self.at_gaps[0], self.at_gaps[1]] += errors
        return self.term.log_density(self.data, filled, self.filled) + log_jacobian

    def _gap_errors(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """What z adds to each gap's guess, and the log Jacobian less z's normal prior."""
        # The unit is a one-step forecast's error, which the data fix better than its parts.
        settings = self.term.settings()
        new_share = 1 - settings[..., PERSISTENCE] ** 2
        moving = settings[..., LEVEL] + new_share * settings[..., PASSING]
        noise = split_settings(settings)[2][..., self.at_gaps[0]]
        log_unit = noise.log() + 0.5 * (1 + moving[..., None]).log()
        return log_unit.exp() * z, (0.5 * z * z + log_unit).sum(-1)

    def compile_obstacle(self) -> str | None:
        if not is_additive(self.model):
            return f"{type(self.model).__name__} combines its terms in its own way"
        if overrides_form(self.term, "log_likelihood", "log_density"):
            return f"term {self.name!r} overrides the baseline's density"
        return None

    def record_likelihood(
        self, tape: Tape, values: dict[Param, Tensor], pieces: list[Tensor]
    ) -> FilteredLikelihood:
        """A term that is neither compiled media nor fixed features is recorded cell by cell."""
        terms, data, shape = self.model.terms, self.batch.terms, self.batch.target.shape
        linear = [name for name in (self.compiled_media, *self.fixed) if name]
        coefficients = [terms[name].by_series()[0, ..., 0].expand(-1, shape[0]) for name in linear]
        coefficient_at = [np.zeros((0, shape[0]), np.uint64), *map(tape.slots, coefficients)]
        offset_at = np.zeros((0, shape[1]), np.uint64)
        # The compiled features lack the media's gain, so it goes into their unit.
        gain = data[self.compiled_media].get("gain") if self.compiled_media else None
        if others := [name for name in terms if name not in (self.name, *linear)]:
            offset: Any = sum(terms[name](data[name]) for name in others)
            offset = offset if gain is None else offset / gain
            offset_at = tape.slots(offset.expand(1, *shape))[0]
        log_jacobian = self._gap_errors(pieces[self.gap_piece])[1] if self.gaps.any() else 0.0
        log_jacobian_at = tape.slots(log_jacobian).item()
        errors = self._traced_errors(tape, values, pieces)

        target, counted = self._traced_target()
        unit = counted / self.data["size"]
        fixed = [terms[name].features(data[name]).expand(-1, *shape) for name in self.fixed]
        return FilteredLikelihood(
            as_array(target * unit),
            as_array(torch.cat([unit.new_zeros(0, *shape), *fixed]) * unit),
            as_array(unit if gain is None else unit * gain),
            np.concatenate(coefficient_at),
            offset_at,
            errors,
            log_jacobian_at,
            nanoseconds(errors.grid),
        )

    def _traced_target(self) -> tuple[Tensor, Tensor]:
        """The target that the filter sees, and the cells that count."""
        return self.batch.target, self.batch.observed

    def _traced_errors(self, tape: Tape, values: dict[Param, Tensor], pieces: list[Tensor]) -> Any:
        grid = self.term.grid(self.data, self.filled)[0]
        settings_at = tape.slots(self.term.settings())[0]
        if not self.gaps.any():
            return NormalErrors(grid, settings_at)
        return GappedErrors(
            grid,
            settings_at,
            np.ascontiguousarray(self.gaps.nonzero().numpy()),
            tape.slots(self._gap_errors(pieces[self.gap_piece])[0])[0],
            self.term.cluster.numpy(),
            as_array(self.across),
            as_array(self.along),
        )
