"""The expected target as a function of the sliders, in forms that a page can evaluate at once.

An outcome is one expected value of the target, such as a series' in one period. A cell is a sum of
outcomes, and is the finest total that the page holds. `assets/surfaces.js` reads these forms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdemand.analysis.discrete import incidence
from torchdemand.analysis.price.bend import Bend
from torchdemand.analysis.price.steady_state import LocalDemand
from torchdemand.modules.price.shares import MOST_CHANGE, MOST_PULL
from torchdemand.report.packing import Json, packed_array, packed_draws

#: Gives `[draw, outcome]` from the sliders' values and a number of draws, or None for all draws.
Evaluate = Callable[[np.ndarray, int | None], np.ndarray]

_TOLERANCE = 0.002  # the acceptable error, as a share of a total
_MOST_NUMBERS = 2_200_000  # which take 3 MB of a page
_LEAST_DRAWS, _ENOUGH_DRAWS = 100, 200
_BY_SERIES = "weight", "slope", "bend", "bend_chord", "inside"
_TRIALS, _TRIAL_DRAWS = 2, 8


class Aggregation(NamedTuple):
    """How outcomes are summed into cells, and how the sliders' effects on a cell combine."""

    cell: np.ndarray  # [outcome]
    multiplies: bool

    @classmethod
    def by(cls, *keys: np.ndarray, multiplies: bool = False) -> "Aggregation":
        """A cell for each distinct combination of the outcomes' keys."""
        return cls(np.unique(np.stack(keys, 1), axis=0, return_inverse=True)[1].ravel(), multiplies)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """`[draw, cell]` from `[draw, outcome]`."""
        outcomes = np.arange(len(self.cell))
        return values @ incidence(outcomes, self.cell, (len(outcomes), self.cell.max() + 1))

    def effect(self, outcomes: np.ndarray, base: np.ndarray) -> np.ndarray:
        """`[draw, cell]`: the log ratio, or the difference, of the summed outcomes and `base`."""
        moved = self.summed(outcomes)
        with np.errstate(all="ignore"):
            return np.log(moved / base) if self.multiplies else moved - base


class Elasticities:
    """Elasticities and any bend, which are exact at any prices. Each series is a cell."""

    error = 0.0

    def __init__(self, demand: LocalDemand) -> None:
        self.demand, self.expected = demand, demand.units.mean(0)
        self.aggregation = Aggregation(np.arange(len(demand.prices)), multiplies=True)
        cross = getattr(demand.cross, "weight", demand.cross)
        size = 2 * demand.units[0].size + (0 if cross is None else cross[0].size)
        self.kept_draws = _draws_to_keep(len(demand.units), size)
        self.is_finite = np.isfinite(demand.units + demand.own).all()

    def effect_of(self, units: np.ndarray) -> None:
        """Nothing, since the page computes any plan's units from the elasticities."""

    def packed(self) -> Json:
        demand, kept_draws = self.demand, self.kept_draws
        packed = {
            "form": "elasticities",
            "base": packed_draws(demand.units, kept_draws),
            "own": packed_draws(demand.own - (demand.bend.own if demand.bend else 0), kept_draws),
            "bend": demand.bend and _packed_bend(demand.bend, demand.item, kept_draws),
            "prices": demand.prices.tolist(),
        }
        if demand.cross is None:
            return packed
        packed |= {"store": demand.store.tolist(), "item": demand.item.tolist()}
        if hasattr(cross := demand.cross, "group"):
            tree = {"groups": cross.group.tolist(), "sizes": cross.size.tolist()}
            return packed | {"cross": packed_draws(cross.weight, kept_draws), "tree": tree}
        return packed | {"cross": packed_draws(cross, kept_draws), "shape": cross.shape[1:]}


def _packed_bend(bend: Bend, item: np.ndarray, kept_draws: int) -> Json:
    """For `assets/bend.js`."""

    def packed(values: dict[str, Tensor]) -> Json:
        return {name: packed_array(x.numpy().ravel(), np.float32) for name, x in values.items()}

    shares, (_, first, place) = bend.shares, np.unique(item, True, True)
    by_series = {name: getattr(shares, name) for name in _BY_SERIES}
    by_level = {name: getattr(shares, name) for name in ("rivalry", "chord", "to_rivals")}
    levels = zip(shares.rivals.cell, *by_level.values(), strict=True)
    return {
        "series": bend.series.tolist(),
        "item": place.tolist(),
        "lasting": shares.lasting,
        "most_pull": MOST_PULL,
        "most_change": MOST_CHANGE,
        "by_series": packed(by_series | bend.shelf._asdict()),
        "levels": [packed(dict(zip(["cell", *by_level], x, strict=True))) for x in levels],
        "coefficients": packed_draws(bend.coefficients[..., first].transpose(1, 2, 0), kept_draws),
    }


class Curves:
    """Each slider's effect, evaluated by the model on a grid, with the other sliders at `start`.

    It uses the first of the `aggregations` that fits in the page, and that agrees with the model in
    trials where all sliders move at once. The knots are evenly spaced in the square root, since a
    response to spend bends most near zero.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        start: np.ndarray,
        ends: np.ndarray,
        knots: int,
        aggregations: list[Aggregation],
    ) -> None:
        trials = _InteractionTrials(evaluate, start, ends)
        self.aggregation = aggregation = trials.best(aggregations, knots)
        self.error = trials.error(aggregation)  # the largest, as a share of the total
        self.cells = [np.unique(aggregation.cell[affected]) for affected in trials.affected]
        at_start = evaluate(start, None)
        self.expected = at_start.mean(0)  # each outcome's posterior mean
        self.base = aggregation.summed(at_start)
        self.kept_draws = _draws_to_keep(len(self.base), knots * sum(map(len, self.cells)))

        # Sliders that share no cell can all move in one pass.
        sliders = np.arange(len(start))
        share_no_cell = np.bincount(np.concatenate(self.cells), minlength=1).max() <= 1
        effects: list[list[np.ndarray]] = [[] for _ in sliders]
        for values in np.linspace(np.sqrt(ends[0]), np.sqrt(ends[1]), knots) ** 2:
            for moving in [sliders] if share_no_cell else sliders[:, None]:
                moved = evaluate(np.where(np.isin(sliders, moving), values, start), None)
                effect = aggregation.effect(moved, self.base)
                for slider in moving:
                    effects[slider].append(effect[:, self.cells[slider]])
        self.effects = [np.stack(each, 1) for each in effects]  # [draw, knot, cell]
        self.is_finite = all(np.isfinite(each).all() for each in (self.base, *self.effects))

    def effect_of(self, units: np.ndarray) -> Json:
        """The packed effect on each cell that turns the units at `start` into `[draw, outcome]`."""
        return packed_draws(self.aggregation.effect(units, self.base), self.kept_draws)

    def packed(self) -> Json:
        return {
            "form": "curves",
            "base": packed_draws(self.base, self.kept_draws),
            "multiplies": self.aggregation.multiplies,
            "knots": self.effects[0].shape[1],
            "cells": [packed_array(each, np.uint32) for each in self.cells],
            "effects": [packed_draws(each, self.kept_draws) for each in self.effects],
        }


class _InteractionTrials:
    """Tests whether the sliders' effects combine, by moving them at random together and alone."""

    def __init__(self, evaluate: Evaluate, start: np.ndarray, ends: np.ndarray) -> None:
        settings = np.random.default_rng(0).uniform(ends[0], ends[1], (_TRIALS, len(start)))
        each = np.eye(len(start), dtype=bool)
        self.base = evaluate(start, _TRIAL_DRAWS)
        self.together = [evaluate(values, _TRIAL_DRAWS) for values in settings]
        self.alone = [
            [evaluate(np.where(one, values, start), _TRIAL_DRAWS) for one in each]
            for values in settings
        ]
        #: `[slider, outcome]`: whether the slider changes the outcome.
        self.affected = (np.array(self.alone) != self.base).any((0, 2))

    def error(self, aggregation: Aggregation) -> float:
        """The largest relative error from combining the sliders' separate effects."""
        base, errors = aggregation.summed(self.base), []
        for together, alone in zip(self.together, self.alone, strict=True):
            effect = sum(aggregation.effect(each, base) for each in alone)
            found = base * np.exp(effect) if aggregation.multiplies else base + effect
            wanted = aggregation.summed(together)
            errors.append(np.abs((found - wanted).mean(0)).sum() / np.abs(wanted.mean(0)).sum())
        return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))

    def best(self, aggregations: list[Aggregation], knots: int) -> Aggregation:
        """The first accurate one that fits in the page, or else the smallest accurate one."""

        def size(aggregation: Aggregation) -> int:
            return knots * sum(len(np.unique(aggregation.cell[each])) for each in self.affected)

        # If no aggregation is exact, accept any that is nearly as accurate as the best.
        errors = np.array([self.error(each) for each in aggregations])
        is_close = errors <= max(_TOLERANCE, 1.2 * errors.min())
        close = [each for each, wanted in zip(aggregations, is_close, strict=True) if wanted]
        small = (each for each in close if size(each) * _ENOUGH_DRAWS <= _MOST_NUMBERS)
        return next(small, min(close, key=size))


def _draws_to_keep(draws: int, numbers_in_each: int) -> int:
    return min(draws, max(_MOST_NUMBERS // max(numbers_in_each, 1), _LEAST_DRAWS))
