"""The posterior with linear terms' coefficients collapsed."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import SERIES, Param, substitute
from torchdemand.core.runtime import first_order
from torchdemand.data.panel import Panel
from torchdemand.inference.collapse.layout import Layout
from torchdemand.inference.collapse.marginal import Marginal
from torchdemand.inference.collapse.program import Program
from torchdemand.inference.collapse.sources import Reader, Sources
from torchdemand.inference.collapse.tape import Tape, Untraceable
from torchdemand.inference.target import Target, Values
from torchdemand.modules.likelihoods.base import Gaussian
from torchdemand.modules.media.response import NANOSECONDS, Spend, side_by_side
from torchdemand.modules.media.term import Media
from torchdemand.modules.model import Model
from torchdemand.modules.term import LinearTerm, Term


def best_target(
    model: Model, panel: Panel, *, held: Values | None = None, signed: bool = True
) -> Target:
    """The collapsed posterior where the model allows it, and otherwise the plain one.

    With `signed` false, terms that have signed coefficients are not collapsed.
    """
    linear = {
        name: term
        for name, term in (model.terms.items() if _has_normal_errors(model) else [])
        if _is_collapsible(term) and (signed or term.coefficient.signs is None)
    }
    return (
        CollapsedTarget(model, panel, linear, held) if linear else Target(model, panel, held=held)
    )


def _has_normal_errors(model: Model) -> bool:
    kind = type(model.likelihood)
    same = kind.distribution is Gaussian.distribution and kind.log_density is Gaussian.log_density
    return same and model._is_additive()


def _is_collapsible(term: Term) -> bool:
    if not (isinstance(term, LinearTerm) and term._is_linear()):
        return False
    param = term.coefficient
    # A calibration reads the coefficients, and only signed ones are functions of x.
    if term.calibrated and (param.signs is None or not param.signs.all()):
        return False
    return param._is_gaussian and (len(param.shape) == 1 or SERIES in param.dims)


class CollapsedTarget(Target):
    """x holds the nonlinear parameters and scales, and u for the coefficients that need one."""

    def __init__(
        self, model: Model, panel: Panel, linear: dict[str, LinearTerm], held: Values | None
    ) -> None:
        super().__init__(model, panel, held=held)
        fixed = {name: term for name, term in linear.items() if term._has_fixed_features()}
        self.varying = {name: term for name, term in linear.items() if name not in fixed}
        self.others = {name: term for name, term in model.terms.items() if name not in linear}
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
            torch.cat(rows).transpose(0, 1),
            self.batch.observed,
            layout.target_row + bool(self.others),
        )
        # Held values may change from one call to the next, which a tape would not see.
        if self.marginal.compiled and not (held or self.others or model._calibrated):
            self.program = self._checked_program()

    def values(self, x: Tensor, *, draw: bool = True) -> Values:
        values, pieces = self._unpack(x)
        with substitute(values), first_order():
            inputs = self._rows(len(x)), self._sources(pieces, torch.randn if draw else torch.zeros)
        values |= self.layout.named(self.marginal.coefficients(*inputs))
        return {name: values[p].expand(len(x), *p.shape) for name, p in self.params.items()}

    def _log_likelihood(self, values: dict[Param, Tensor], pieces: list[Tensor]) -> Tensor:
        inputs = self._rows(len(pieces[0])), self._sources(pieces)
        if not self.model._calibrated:
            return self.marginal.log_density(*inputs)
        density, *built = self.marginal.with_coefficients(*inputs)
        values |= self.layout.named(built)
        return density

    def _rows(self, chains: int) -> Tensor:
        """The varying rows, `[chain, row, series, period]`."""
        target = self.batch.target
        rows = [term.features(self.batch.terms[name]) for name, term in self.varying.items()]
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

    def _checked_program(self) -> Program | None:
        """The whole gradient as compiled code, if nothing in it needs torch."""
        try:
            program = self._traced_program()
        except Exception:  # a real fault comes up again in torch
            return None
        # A layer of the user's could read its parameters in a way that no tape sees.
        x = self.start()
        x = x + 0.1 * torch.arange(1, self.dimension + 1, device=x.device).to(x).sin()
        pairs = zip(program.value_and_grad(x), self._value_and_grad(x), strict=True)
        rounding = max(torch.finfo(x.dtype).eps ** 0.75, 1e-8)
        agree = ((a - b).abs().max() <= rounding * (1 + b.abs().max()) for a, b in pairs)
        return program if all(agree) else None

    def _traced_program(self) -> Program:
        assert self._fixed is not None
        tape = Tape(self.dimension)
        values, pieces = self._unpack(tape.inputs[None])
        spend = Spend(np.zeros((0, 0)), 0, False)
        settings = np.zeros((0, 0), np.uint64)
        with substitute(values):
            prior = self._add_log_prior(self._fixed.value(tape.inputs[None]), values, pieces)
            sources = tape.slots(self._sources(pieces))[0]
            for name, term in self.varying.items():
                if not (isinstance(term, Media) and term._is_compiled() and len(self.varying) == 1):
                    raise Untraceable(name)
                spend = Spend.of(self.batch.terms[name]["media"], term.lags, *term._form())
                settings = side_by_side(*map(tape.slots, term._settings()))[0]
        prior_at = int(tape.slots(prior)[0])
        structure, data = self.marginal.data
        return Program(
            tape.finished(),
            prior_at,
            spend,
            settings,
            structure.reading(sources),
            data,
            self.marginal.first,
            self.marginal.nanoseconds + NANOSECONDS * spend.padded.size,
        )
