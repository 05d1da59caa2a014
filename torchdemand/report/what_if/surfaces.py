"""The expected target as a function of the sliders, in forms that a page can evaluate at once.

A surface has cells, each of which sums some of a plan's outcomes. `assets/surfaces.js` reads them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchdemand.analysis.discrete import incidence
from torchdemand.analysis.price.shelf import Response
from torchdemand.report.packing import Json, packed_array, packed_draws

#: `[draw, outcome]` at the sliders' values, for so many of the first draws or for all.
Evaluate = Callable[[np.ndarray, int | None], np.ndarray]

_TOLERANCE = 0.002  # of a total
_NUMBERS = 2_200_000  # which take 3 MB of a page
_LEAST_DRAWS, _ENOUGH_DRAWS = 100, 200
_TRIALS, _TRIAL_DRAWS = 2, 8


class Layout(NamedTuple):
    """How outcomes are summed into cells, and how the sliders' effects on a cell combine."""

    cell: np.ndarray  # [outcome]
    multiplies: bool

    @classmethod
    def by(cls, *keys: np.ndarray, multiplies: bool = False) -> "Layout":
        return cls(np.unique(np.stack(keys, 1), axis=0, return_inverse=True)[1].ravel(), multiplies)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """`[draw, cell]` from `[draw, outcome]`."""
        outcomes = np.arange(len(self.cell))
        return values @ incidence(outcomes, self.cell, (len(outcomes), self.cell.max() + 1))

    def effect(self, moved: np.ndarray, base: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.log(moved / base) if self.multiplies else moved - base


@dataclass(frozen=True)
class Elasticities:
    """Constant elasticities, which are exact at any prices. Each series is a cell."""

    response: Response
    error = 0.0

    @property
    def layout(self) -> Layout:
        return Layout(np.arange(len(self.response.prices)), multiplies=True)

    @property
    def expected(self) -> np.ndarray:
        """`[outcome]` at the start."""
        return self.response.units.mean(0)

    @property
    def kept(self) -> int:
        units, cross = self.response.units, self.response.cross
        return _kept(len(units), 2 * units[0].size + (0 if cross is None else cross[0].size))

    def effect_of(self, units: np.ndarray) -> Json | None:
        """None, since the page gets any plan's own figures from its prices."""
        return None

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.response.units + self.response.own).all())

    def packed(self) -> Json:
        response, kept = self.response, self.kept
        packed = {
            "form": "elasticities",
            "base": packed_draws(response.units, kept),
            "own": packed_draws(response.own, kept),
            "prices": response.prices.tolist(),
        }
        if response.cross is None:
            return packed
        return packed | {
            "cross": packed_draws(response.cross, kept),
            "shape": response.cross.shape[1:],
            "store": response.store.tolist(),
            "item": response.item.tolist(),
        }


class Curves:
    """Each slider's effect with the others at `start`, from the model itself, on a grid.

    Of the `layouts`, it takes the first that is small and that gives the model's answer when all
    sliders move at once. The knots are evenly spaced in the square root, since a response to spend
    bends most near zero.

    Attributes:
        error: the largest in those trials, as a share of the total.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        start: np.ndarray,
        ends: np.ndarray,
        knots: int,
        layouts: Iterable[Layout],
    ) -> None:
        trials = _Trials(evaluate, start, ends)
        self.layout = layout = trials.best(list(layouts), knots)
        self.error = trials.error(layout)
        self.cells = [np.unique(layout.cell[reached]) for reached in trials.reached]
        at_start = evaluate(start, None)
        self.expected, self.base = at_start.mean(0), layout.summed(at_start)
        self.kept = _kept(len(self.base), knots * sum(map(len, self.cells)))

        # Sliders that share no cell can all move in one pass.
        sliders = np.arange(len(start))
        are_apart = np.bincount(np.concatenate(self.cells), minlength=1).max() <= 1
        effects: list[list[np.ndarray]] = [[] for _ in sliders]
        for values in np.linspace(np.sqrt(ends[0]), np.sqrt(ends[1]), knots) ** 2:
            for moving in [sliders] if are_apart else sliders[:, None]:
                moved = evaluate(np.where(np.isin(sliders, moving), values, start), None)
                effect = layout.effect(layout.summed(moved), self.base)
                for slider in moving:
                    effects[slider].append(effect[:, self.cells[slider]])
        self.effects = [np.stack(each, 1) for each in effects]  # [draw, knot, cell]

    def effect_of(self, units: np.ndarray) -> Json:
        """What turns the base into these `[draw, outcome]`, packed."""
        return packed_draws(self.layout.effect(self.layout.summed(units), self.base), self.kept)

    def is_finite(self) -> bool:
        return all(np.isfinite(each).all() for each in (self.base, *self.effects))

    def packed(self) -> Json:
        return {
            "form": "curves",
            "base": packed_draws(self.base, self.kept),
            "multiplies": self.layout.multiplies,
            "knots": self.effects[0].shape[1],
            "cells": [packed_array(each, np.uint32) for each in self.cells],
            "effects": [packed_draws(each, self.kept) for each in self.effects],
        }


class _Trials:
    """A few draws at random settings of the sliders: all together, and each alone."""

    def __init__(self, evaluate: Evaluate, start: np.ndarray, ends: np.ndarray) -> None:
        settings = np.random.default_rng(0).uniform(ends[0], ends[1], (_TRIALS, len(start)))
        each = np.eye(len(start), dtype=bool)
        self.base = evaluate(start, _TRIAL_DRAWS)
        self.together = [evaluate(values, _TRIAL_DRAWS) for values in settings]
        self.alone = [
            [evaluate(np.where(one, values, start), _TRIAL_DRAWS) for one in each]
            for values in settings
        ]
        #: `[slider, outcome]`
        self.reached = (np.array(self.alone) != self.base).any((0, 2))

    def error(self, layout: Layout) -> float:
        base, errors = layout.summed(self.base), []
        for together, alone in zip(self.together, self.alone, strict=True):
            effect = sum(layout.effect(layout.summed(each), base) for each in alone)
            found = base * np.exp(effect) if layout.multiplies else base + effect
            wanted = layout.summed(together)
            errors.append(np.abs((found - wanted).mean(0)).sum() / np.abs(wanted.mean(0)).sum())
        return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))

    def best(self, layouts: list[Layout], knots: int) -> Layout:
        def size(layout: Layout) -> int:
            return knots * sum(len(np.unique(layout.cell[each])) for each in self.reached)

        # A layout that is hardly worse than the best will do, if none is exact.
        errors = np.array([self.error(each) for each in layouts])
        is_close = errors <= max(_TOLERANCE, 1.2 * errors.min())
        close = [each for each, wanted in zip(layouts, is_close, strict=True) if wanted]
        small = (each for each in close if size(each) * _ENOUGH_DRAWS <= _NUMBERS)
        return next(small, min(close, key=size))


def _kept(draws: int, numbers_in_each: int) -> int:
    return min(draws, max(_NUMBERS // max(numbers_in_each, 1), _LEAST_DRAWS))
