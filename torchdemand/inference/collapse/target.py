"""The posterior with linear terms' coefficients integrated out, or built from standard normals."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.param import Param
from torchdemand.core.runtime import first_order
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.collapse.coefficient_index import CoefficientIndex
from torchdemand.inference.collapse.likelihood import CollapsedLikelihood
from torchdemand.inference.collapse.marginal import Marginal
from torchdemand.inference.collapse.sources import Reader, Sources
from torchdemand.inference.compiled.tape.recording import Tape
from torchdemand.inference.target import Target, Values
from torchdemand.modules.likelihoods.base import Gaussian
from torchdemand.modules.term import LinearTerm


class CollapsedTarget(Target):
    """x holds the nonlinear parameters and scales, and u for the coefficients that need one."""

    def __init__(
        self, anatomy: Anatomy, linear: dict[str, LinearTerm], held: Values | None
    ) -> None:
        model = anatomy.model
        super().__init__(model, anatomy.batch, held=held, compiles=not anatomy.training)
        fixed = {name: term for name, term in linear.items() if anatomy.has_fixed_features(name)}
        self.varying = {name: term for name, term in linear.items() if name not in fixed}
        built_in = anatomy.built_in_media()
        is_plain = built_in in self.varying and "gain" not in self.batch.terms[built_in]
        self.compiled_media = built_in if is_plain else None
        self.varying = dict(sorted(self.varying.items(), key=lambda pair: pair[0] != built_in))
        self.others = {name: term for name, term in anatomy.terms.items() if name not in linear}
        target = self.batch.target
        self.index = index = CoefficientIndex(
            [term.coefficient for term in self.varying.values()],
            [term.coefficient for term in fixed.values()],
            len(target),
        )
        self._lay_out([param for param in self.free if param not in index.params], *index.built)
        likelihood: Gaussian = model.likelihood  # type: ignore[assignment]
        readers: list[Reader] = [
            lambda: [likelihood.spread()],
            *(partial(index.moments, p) for p in index.params),
        ]
        self.sources = Sources(readers, self.params.values(), target)

        # The target is a varying row if other terms are taken from it.
        rows = [target[None][: not self.others]]
        for name, term in fixed.items():
            rows.append(term.features(self.batch.terms[name]).expand(-1, *target.shape))
        self.marginal = Marginal(
            index.structure(self.sources),
            torch.cat(rows).detach().transpose(0, 1),
            self.batch.observed,
            index.target_row + bool(self.others),
        )

    @first_order()
    def _left_out(self, pieces: list[Tensor], draw: bool) -> dict[Param, Tensor]:
        rows = self._rows(len(pieces[0]))
        sources = self._sources(pieces, random.randn if draw else torch.zeros)
        return self.index.named(self.marginal.coefficients(rows, sources))

    def _log_likelihood(self, values: dict[Param, Tensor], pieces: list[Tensor]) -> Tensor:
        inputs = self._rows(len(pieces[0])), self._sources(pieces)
        if not self.model.calibrated_terms:
            return self.marginal.log_density(*inputs)
        density, *built = self.marginal.with_coefficients(*inputs)
        values |= self.index.named(built)
        return density

    def _rows(self, chains: int, without: str | None = None) -> Tensor:
        """The varying rows, `[chain, row, series, period]`."""
        target, data = self.batch.target, self.batch.terms
        rows = [term.features(data[name]) for name, term in self.varying.items() if name != without]
        if self.others:
            offset = sum(term(data[name]) for name, term in self.others.items())
            rows.append((target - offset).unsqueeze(-3))
        if len(rows) == 1 and rows[0].shape == (chains, rows[0].shape[-3], *target.shape):
            return rows[0]
        rows = [row.expand(chains, -1, *target.shape) for row in rows]
        return torch.cat([target.new_zeros(chains, 0, *target.shape), *rows], 1)

    def _sources(self, pieces: list[Tensor], fill: Callable[..., Tensor] = torch.zeros) -> Tensor:
        """`fill` gives the u of what is integrated out."""
        size, like = (len(pieces[0]), sum(self.index.integrated)), self.batch.target
        integrated = fill(size, dtype=like.dtype, device=like.device)
        return self.sources.join(pieces[0], pieces[-1], integrated)

    def compile_obstacle(self) -> str | None:
        for name, term in self.model.terms.items():
            if term.calibrated:
                return f"term {name!r} is calibrated, as by lift tests, under a fixed baseline"
        return None

    def record_likelihood(
        self, tape: Tape, values: dict[Param, Tensor], pieces: list[Tensor]
    ) -> CollapsedLikelihood:
        (structure, data), marginal = self.marginal.data, self.marginal
        structure = structure.reading(tape.slots(self._sources(pieces))[0])
        rows_at = tape.slots(self._rows(1, self.compiled_media)).ravel()
        return CollapsedLikelihood(structure, data, marginal.first, rows_at, marginal.nanoseconds)
