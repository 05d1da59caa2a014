"""The posterior with linear terms' coefficients collapsed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import SERIES, Param, substitute, traced
from torchdemand.core.runtime import first_order
from torchdemand.data.panel import Panel
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.collapse.layout import Layout
from torchdemand.inference.collapse.marginal import Marginal
from torchdemand.inference.collapse.program import Program
from torchdemand.inference.collapse.sources import Reader, Sources
from torchdemand.inference.moving.surrogate import SurrogateTarget
from torchdemand.inference.moving.target import MovingTarget, moving_obstacles
from torchdemand.inference.tape.recording import Tape
from torchdemand.inference.tape.target import TapedTarget
from torchdemand.inference.target import Target, Values
from torchdemand.modules.baseline.moving import MovingBaseline
from torchdemand.modules.likelihoods.base import Gaussian
from torchdemand.modules.media.compiled import Inputs, Plain
from torchdemand.modules.media.response import NANOSECONDS
from torchdemand.modules.media.tracing import traced_media
from torchdemand.modules.model import Model
from torchdemand.modules.predictor import Batch
from torchdemand.modules.term import LinearTerm


def best_target(
    model: Model,
    panel: Panel | Batch,
    *,
    held: Values | None = None,
    signed: bool = True,
    training: bool = False,
) -> Target:
    """The collapsed posterior where the model allows it, and otherwise the plain one.

    With `signed` false, terms that have signed coefficients are not collapsed. `training` is as
    for `Anatomy`.
    """
    anatomy = Anatomy(model, panel, training=training)
    if _has_moving_baseline(model):
        (term,) = model.terms_with("process").values()
        return (SurrogateTarget if term.calibrated else MovingTarget)(anatomy, panel, held)
    linear = {
        name: term
        for name, term in ({} if _errors_obstacle(anatomy) else anatomy.terms).items()
        if isinstance(term, LinearTerm)
        and not _term_obstacle(anatomy, name)
        and (signed or term.coefficient.signs is None)
    }
    if linear:
        return CollapsedTarget(anatomy, linear, held)
    if held or training:
        return Target(model, panel, held=held)
    return TapedTarget(model, model.prepare(panel))


def _has_moving_baseline(model: Model) -> bool:
    return any(isinstance(term, MovingBaseline) for term in model.terms.values())


def collapse_obstacles(anatomy: Anatomy) -> list[str]:
    """What keeps HMC from integrating out every coefficient, or else from running compiled."""
    if _has_moving_baseline(anatomy.model):
        return moving_obstacles(anatomy) or _tape_obstacles(anatomy)
    if errors := _errors_obstacle(anatomy):
        return [errors]
    linear = [name for name, term in anatomy.terms.items() if isinstance(term, LinearTerm)]
    found = [reason for name in linear if (reason := _term_obstacle(anatomy, name))]
    found = found or [
        f"term {k!r} is calibrated" for k, x in anatomy.model.terms.items() if x.calibrated
    ]
    return found or _tape_obstacles(anatomy)


def _tape_obstacles(anatomy: Anatomy) -> list[str]:
    """Found by recording the terms that are neither fixed features nor built-in media."""
    known = {anatomy.built_in_media(), *anatomy.model.terms_with("process")}
    names = [name for name in anatomy.terms if name not in known]
    names = [k for k in names if anatomy.form_obstacle(k) or not anatomy.has_fixed_features(k)]
    found = []
    for name in names if anatomy.batch.target.is_cpu else ():
        tape = Tape(0, vectorised=True)
        values = {param: tape.outside(1, *param.shape) for param in anatomy.model.params.values()}
        try:
            with substitute(values), first_order(False), torch.no_grad():
                anatomy.terms[name](anatomy.batch.terms[name])
        except Exception as error:
            found.append(f"term {name!r} needs torch for {error}")
    return found


def _errors_obstacle(anatomy: Anatomy) -> str | None:
    likelihood: Any = anatomy.model.likelihood
    if obstacle := anatomy.errors_obstacle(Gaussian):
        return obstacle
    by_period = traced(likelihood.spread)[0].shape[-1:] != (1,)
    return f"the noise of {type(likelihood).__name__} varies over time" if by_period else None


def _term_obstacle(anatomy: Anatomy, name: str) -> str | None:
    if obstacle := anatomy.linear_obstacle(name):
        return obstacle
    param = anatomy.model.terms[name].coefficient
    # A calibration reads the coefficients, and only signed ones are functions of x.
    if param in anatomy.calibrated and (param.signs is None or not param.signs.all()):
        return f"a calibration reads coefficients of term {name!r} that have no sign"
    if len(param.shape) > 1 and SERIES not in param.dims:
        return f"term {name!r} pools by item"
    return None


class CollapsedTarget(Target):
    """x holds the nonlinear parameters and scales, and u for the coefficients that need one."""

    def __init__(
        self, anatomy: Anatomy, linear: dict[str, LinearTerm], held: Values | None
    ) -> None:
        super().__init__(model := anatomy.model, anatomy.batch, held=held)
        fixed = {name: term for name, term in linear.items() if anatomy.has_fixed_features(name)}
        self.varying = {name: term for name, term in linear.items() if name not in fixed}
        built_in = anatomy.built_in_media()
        self.built_in = built_in if built_in in self.varying else None
        self.varying = dict(sorted(self.varying.items(), key=lambda pair: pair[0] != built_in))
        self.others = {name: term for name, term in anatomy.terms.items() if name not in linear}
        target = self.batch.target
        self.layout = layout = Layout(
            [term.coefficient for term in self.varying.values()],
            [term.coefficient for term in fixed.values()],
            len(target),
        )
        self._lay_out([param for param in self.free if param not in layout.params], *layout.built)
        likelihood: Gaussian = model.likelihood  # type: ignore[assignment]
        readers: list[Reader] = [
            lambda: [likelihood.spread()],
            *(partial(layout.moments, p) for p in layout.params),
        ]
        self.sources = Sources(readers, self.params.values(), target)

        # The target is a varying row if other terms are taken from it.
        rows = [target[None][: not self.others]]
        rows += [
            term.features(self.batch.terms[name]).expand(-1, *target.shape)
            for name, term in fixed.items()
        ]
        self.marginal = Marginal(
            layout.structure(self.sources),
            torch.cat(rows).detach().transpose(0, 1),
            self.batch.observed,
            layout.target_row + bool(self.others),
        )
        # Held values may change from one call to the next, which a tape would not see.
        if self.marginal.compiled and not (held or anatomy.training or model.calibrated_terms):
            self.program = self._checked(self._traced_program)

    def values(self, x: Tensor, *, draw: bool = True) -> Values:
        values, pieces = self._unpack(x)
        with substitute(values), first_order():
            inputs = self._rows(len(x)), self._sources(pieces, torch.randn if draw else torch.zeros)
        values |= self.layout.named(self.marginal.coefficients(*inputs))
        return {name: values[p].expand(len(x), *p.shape) for name, p in self.params.items()}

    def _log_likelihood(self, values: dict[Param, Tensor], pieces: list[Tensor]) -> Tensor:
        inputs = self._rows(len(pieces[0])), self._sources(pieces)
        if not self.model.calibrated_terms:
            return self.marginal.log_density(*inputs)
        density, *built = self.marginal.with_coefficients(*inputs)
        values |= self.layout.named(built)
        return density

    def _rows(self, chains: int, without: str | None = None) -> Tensor:
        """The varying rows, `[chain, row, series, period]`."""
        target = self.batch.target
        rows = [
            term.features(self.batch.terms[k]) for k, term in self.varying.items() if k != without
        ]
        if self.others:
            offset = sum(term(self.batch.terms[name]) for name, term in self.others.items())
            rows.append((target - offset).unsqueeze(-3))
        if len(rows) == 1 and rows[0].shape == (chains, rows[0].shape[-3], *target.shape):
            return rows[0]
        rows = [row.expand(chains, -1, *target.shape) for row in rows]
        return torch.cat([target.new_zeros(chains, 0, *target.shape), *rows], 1)

    def _sources(self, pieces: list[Tensor], fill: Callable[..., Tensor] = torch.zeros) -> Tensor:
        """`fill` gives the u of what is integrated out."""
        size = (len(pieces[0]), sum(self.layout.integrated))
        like = self.batch.target
        return self.sources.join(
            pieces[0], pieces[-1], fill(size, dtype=like.dtype, device=like.device)
        )

    def _traced_program(self) -> Program:
        assert self._fixed is not None
        has_rows = bool(self.others or self.varying.keys() - {self.built_in})
        tape = Tape(self.dimension, vectorised=has_rows)
        values, pieces = self._unpack(tape.inputs[None])
        media: Plain | Inputs
        media, settings = Plain.none(), np.zeros((0, 0), np.uint64)
        with substitute(values), first_order(False):
            prior = self._add_log_prior(self._fixed.value(tape.inputs[None]), values, pieces)
            sources = tape.slots(self._sources(pieces))[0]
            rows = tape.slots(self._rows(1, self.built_in))[0]
            if (name := self.built_in) is not None:
                term, prepared = self.model.terms[name], self.batch.terms[name]
                media, settings = traced_media(term, prepared, tape.slots)
        prior_at = int(tape.slots(prior)[0])
        structure, data = self.marginal.data
        return Program(
            tape.finished(),
            prior_at,
            media,
            settings,
            rows,
            structure.reading(sources),
            data,
            self.marginal.first,
            self.marginal.nanoseconds + NANOSECONDS * (media.spend.padded.size + rows.size),
        )
