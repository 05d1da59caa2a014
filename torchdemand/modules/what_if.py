"""Counterfactuals: what a model predicts when some of its input columns are changed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.black_box import is_traced, linearised
from torchdemand.core.overrides import overrides
from torchdemand.core.param import params_of, substitute
from torchdemand.data.panel import Panel
from torchdemand.errors import one_of
from torchdemand.modules.likelihoods.lagged import propagated_predictor
from torchdemand.modules.predictor import (
    Batch,
    Predictor,
    aligned,
    is_additive,
    predicts_from_terms,
    prepare_terms,
)
from torchdemand.modules.term import Data, Term

#: Columns in the user's units, each `[series, period]`.
Inputs = Mapping[str, Tensor]
Changes = Sequence[tuple[str, Tensor]]


class WhatIf:
    """A model's predictions for the rows of a panel, with some input columns changed.

    Changed columns go through each term's own `prepare`, so overrides apply. Making a batch
    does not depend on the parameters, so one batch serves all draws. In a model with a funnel, a
    change in a channel also moves the columns that it drives, unless they are given too.

    Args:
        model: it predicts with whatever values its parameters hold at each call.
        panel: the rows, with their actual inputs.

    Attributes:
        actual: the batch under the actual inputs.
    """

    def __init__(self, model: Predictor, panel: Panel) -> None:
        self.model, self.panel = model, aligned(model, panel)
        prepare = model.prepare if panel is model.panel else model.prepare_uncached
        self.actual = prepare(panel)
        self._columns: dict[str, Tensor] = {}
        self._traced: dict[frozenset[str], bool] = {}
        self._separate: dict[str, bool] = {}

    def column(self, name: str) -> Tensor:
        """An input as it was, in float64, with zero in missing cells.

        Args:
            name: one of the model's input columns. The result is `[series, period]`.
        """
        return self._actual(name).nan_to_num(0.0)

    def data_of(self, term: Term) -> Data:
        """A term's tensors under the actual inputs.

        Args:
            term: the model's own copy, from `model.terms`.
        """
        return next(self.actual.terms[k] for k, each in self.model.terms.items() if each is term)

    def batch(self, inputs: Inputs) -> Batch:
        """The model's tensors under these inputs. Cells that were missing stay missing.

        Args:
            inputs: new `[series, period]` columns in the user's units, which gradients reach.
        """
        if not any(value.requires_grad for value in inputs.values()):
            return self._prepared(inputs)
        stacked = torch.stack([value.expand(self.panel.shape) for value in inputs.values()])
        return self.deciding(lambda x: dict(zip(inputs, x, strict=True)), stacked)

    def deciding(self, inputs_of: Callable[[Tensor], Inputs], x: Tensor) -> Batch:
        """`batch(inputs_of(x))`, with a gradient by x even through a `prepare` that uses NumPy.

        Such a term is prepared once more for each element of x.

        Args:
            inputs_of: turns `x` into the `inputs` of `batch`.
            x: the numbers being chosen, such as each channel's budget.
        """
        if not (x.requires_grad and torch.is_grad_enabled()):
            return self._prepared(inputs_of(x.detach()))
        columns = frozenset(inputs := inputs_of(x))
        changed = self.model.terms
        if predicts_from_terms(self.model) and not self.model.terms_with("funnel"):
            changed = self.model.terms_reading(columns)

        def tensors(point: Tensor) -> Data:
            data = self._prepared(inputs_of(point)).terms
            return {f"{name}.{key}": value for name in changed for key, value in data[name].items()}

        if columns not in self._traced:
            self._traced[columns] = is_traced(tensors, x)
        if self._traced[columns]:
            return self._prepared(inputs)
        found = linearised(tensors, x)
        data = {n: {key: found[f"{n}.{key}"] for key in self.actual.terms[n]} for n in changed}
        return replace(self.actual, terms=self.actual.terms | data)

    def expected(self, batch: Batch) -> Tensor:
        """The target's mean in the user's units, including effects through a lagged target.

        Args:
            batch: from the method of that name, or `actual`.
        """
        for name in self.model.lagged_terms:
            if overrides(self.model.terms[name], Term, "outlook"):
                return self.model.outlook(batch, batch.target.new_full((1, 1, 1), 0.5))[0]
            return self._outcomes(self.change(batch))[1]
        return self.model.expected(batch)

    def change(self, batch: Batch) -> Tensor:
        """How the predictor differs from the actual one. Unchanged terms are not evaluated.

        Args:
            batch: from the method of that name, or `actual`.
        """
        if not is_additive(self.model):
            return self.model(batch) - self.model(self.actual)
        differences = (
            term(batch.terms[name]) - term(self.actual.terms[name])
            for name, term in self.model.terms.items()
            if batch.terms[name] is not self.actual.terms[name]
        )
        return sum(differences, torch.zeros_like(batch.target))

    def each_change(self, changes: Changes) -> Callable[[], Tensor]:
        """A function that gives each separate `change`, `[change, ..., series, period]`.

        Columns that each affect only their own entry of one term's `parts` are evaluated together.

        Args:
            changes: pairs of a column and its new values, `[series, period]` in the user's units.
        """
        passes: list[dict[str, Tensor]] = []
        alone, pass_of = {}, []
        for index, (name, values) in enumerate(changes):
            pass_of.append(sum(name in each for each in passes))
            if name not in self._separate:
                self._separate[name] = self._has_own_part(name)
            if not self._separate[name]:
                alone[index] = self.batch({name: values})
                continue
            passes += [{}] * (pass_of[-1] == len(passes))
            passes[pass_of[-1]][name] = values
        batches = [self.actual, *map(self.batch, passes)]

        def evaluate() -> Tensor:
            before, *after = (self._parts(batch, passes[0] if passes else ()) for batch in batches)
            each = (
                self.change(alone[i]) if i in alone else after[which][name] - before[name]
                for i, (which, (name, _)) in enumerate(zip(pass_of, changes, strict=True))
            )
            return torch.stack(torch.broadcast_tensors(*each))

        return evaluate

    def each_effect(self, changes: Changes) -> Callable[[], Tensor]:
        """As `each_change`, for the change in `expected`.

        Args:
            changes: pairs of a column and its new values, `[series, period]` in the user's units.
        """
        if not predicts_from_terms(self.model):
            batches = [self.batch({name: values}) for name, values in changes]
            return lambda: torch.stack([*map(self.expected, batches)]) - self.expected(self.actual)
        moved = self.each_change(changes)
        return lambda: -torch.sub(*self._outcomes(moved()))

    def _actual(self, name: str) -> Tensor:
        if name not in self._columns:
            one_of("input", name, self.model.columns)
            self._columns[name] = self.panel.to(torch.float64)[name]
        return self._columns[name]

    def _prepared(self, inputs: Inputs) -> Batch:
        columns = {}
        for name, values in inputs.items():
            actual = self._actual(name)
            columns[name] = torch.where(actual.isnan(), actual, values.to(actual))
            if columns[name].requires_grad:
                # A curve may be infinitely steep at zero spend, so such gradients count as 0.
                columns[name].register_hook(lambda grad: grad.nan_to_num(0, 0, 0))
        kept = {}
        for name, term in self.model.terms_with("funnel").items():
            further, kept[name] = term.knock_on(self, columns)
            columns |= further
        panel = self.panel.assign(columns)
        if predicts_from_terms(self.model):
            data = prepare_terms(self.model, panel, self.model.terms_reading(columns))
            batch = replace(self.actual, terms=self.actual.terms | data)
        else:
            batch = self.model.prepare_uncached(panel)
        batch.terms.update({name: batch.terms[name] | own for name, own in kept.items() if own})
        return batch

    def _outcomes(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """The expected target before and after a change in the predictor."""
        model, likelihood = self.model, self.model.likelihood
        predictor = model(self.actual)
        for name in model.lagged_terms[:1]:
            term, data = model.terms[name], self._unobserved.terms[name]
            propagate = partial(term.propagate, self.actual.terms[name])
            predictor = propagated_predictor(likelihood, predictor, propagate)
            free, zero = model(self._unobserved), predictor.new_zeros(())
            after, before = (term.propagate(data, x, zero)[0] for x in (free + change, free))
            change = after - before
        return likelihood.expected(predictor), likelihood.expected(predictor + change)

    @cached_property
    def _unobserved(self) -> Batch:
        """A batch with only each series' first target, so that a change affects all later lags."""
        panel, blanked = self.panel, {}
        for name in (name for name in self.model.targets if name in panel.columns):
            first = (np.nan_to_num(panel.array(name)) != 0).argmax(1)[panel.row_series]
            blanked[name] = np.where(panel.row_period > first, np.nan, panel.numbers(name))
        return self.model.prepare_uncached(panel.assign(blanked))

    def _parts(self, batch: Batch, columns: Sequence[str] | Inputs) -> dict[str, Tensor]:
        return {
            label: part
            for name, term in self.model.terms_reading(columns).items()
            for label, part in term.parts(batch.terms[name]).items()
            if label in term.columns
        }

    @torch.no_grad()
    def _has_own_part(self, name: str) -> bool:
        """Whether halving a column changes only the entry of one term's `parts` with its name."""
        if not predicts_from_terms(self.model) or len(self.model.terms_reading([name])) != 1:
            return False
        halved = self.batch({name: self.column(name) / 2})
        params = params_of(self.model).values()
        # Shift the parameters, since a coefficient that is now zero would hide an effect.
        shifted = {p: p.domain.constrain(p.domain.unconstrain(p.start) + 0.1) for p in params}
        with substitute(shifted):
            before, after = (self._parts(batch, [name]) for batch in (self.actual, halved))
            whole = self.change(halved)
        wanted = {label: whole * (label == name) for label in before}
        slack = torch.finfo(whole.dtype).eps ** 0.5 * whole.abs().max()
        errors = (after[label] - before[label] - wanted[label] for label in before)
        return name in before and all(error.abs().max() <= slack for error in errors)
