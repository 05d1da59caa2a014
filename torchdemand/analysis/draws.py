"""Evaluating a model over a fit's draws, and summarising the results."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.fitted import Fitted as Fitted
from torchdemand.core.param import Param, latents_of, substitute
from torchdemand.core.runtime import first_order
from torchdemand.data.panel import Panel
from torchdemand.inference.result import Result
from torchdemand.modules.model import Model
from torchdemand.modules.what_if import WhatIf

LEVEL = 0.9
MOST_DRAWS = 1000
_LEAST_DRAWS = 250
_MOST_NOISE, _MOST_MEAN = 1.5, 5.0  # as multiples of the upper decile of their draws
_DRAWS_TIMES_CELLS = 50_000_000  # above which analyses use fewer draws
_CHUNK_CELLS = 50_000  # draws times cells evaluated at once, small enough to stay in cache
_LARGE_CHUNK_CELLS = 3_500_000
_REPEATED_CHUNK = 10  # the least draws in a chunk of `repeated` work
_PATH_CELLS = 1_000_000  # the same for a baseline's paths, whose filter has a large overhead
_MOST_NUMBERS = 30_000_000  # draws times quantities held at once


@dataclass(frozen=True)
class Draws:
    """A model with values for its parameters, `[draw, *shape]`."""

    model: Model
    values: dict[str, Tensor]

    @classmethod
    def of(cls, fit: Fitted, *, every: bool = False) -> "Draws":
        """Evenly spaced draws, fewer on a huge panel. All analyses share them, and so agree."""

        def chosen() -> tuple[dict[str, Tensor], Result]:
            draws = all_draws(fit)._with_bounded_noise()
            is_point, seen = len(draws) == 1, fit.method != "prior"
            draws = draws if every else draws.thinned(draw_count(fit.panel))
            # The result is cached too, so that no later result can be given its id.
            return draws.completed(fit.panel, seen=seen, mean=is_point).values, fit.result

        if not latents_of(fit.model):
            return cls(fit.model, chosen()[0])
        return cls(fit.model, fit.model._scratch.keep(f"draws {every}", id(fit.result), chosen)[0])

    def _with_bounded_noise(self) -> "Draws":
        """The noise of a product with hardly any rows has a tail that makes its mean infinite."""
        if not self.model.likelihood.log or "noise" not in self.values or len(self) < 10:
            return self
        noise = self.values["noise"]
        most = _MOST_NOISE * noise.kthvalue(round(0.9 * len(self)), 0).values
        return Draws(self.model, self.values | {"noise": noise.minimum(most)})

    def thinned(self, most: int) -> "Draws":
        """At most this many draws, evenly spaced."""
        if len(self) <= most:
            return self
        index = torch.arange(most, device=self.model.device) * len(self) // most
        return Draws(self.model, {name: value[index] for name, value in self.values.items()})

    def first(self, most: int | None) -> "Draws":
        """The first draws. Consecutive ones are best, as the noise in their baselines cancels."""
        return Draws(self.model, {name: value[:most] for name, value in self.values.items()})

    def repeated(self, count: int) -> "Draws":
        """A point estimate as `count` equal draws."""
        return Draws(self.model, {k: x.expand(count, *x.shape[1:]) for k, x in self.values.items()})

    @torch.no_grad()
    def completed(self, panel: Panel, *, seen: bool = True, mean: bool = False) -> "Draws":
        """Add draws, or the `mean`, of the baselines that the engine integrated out.

        They are conditional on the panel's target if `seen`, and from their prior otherwise.
        """
        model, drawn = self.model, dict[Any, Tensor]()
        generator = None if mean else torch.Generator().manual_seed(0)
        for name, term in model.terms_with("process").items():
            batch = model.prepare(panel)
            observed = batch.observed if seen else torch.zeros_like(batch.observed)
            data, parts = batch.terms[name], self.chunks(_PATH_CELLS // batch.target.numel())

            def residuals(part: slice, batch: Any = batch) -> Tensor:
                residual = batch.target - model.without_baseline(batch)
                return residual.expand(part.stop - part.start, -1, -1)

            if getattr(term, "is_large", False):  # it takes all draws at once, by minibatch
                pieces = []
                for part in self.chunks(_least_chunk(batch.target.numel())):
                    with self.using(part):
                        pieces.append(term.condensed(data, residuals(part), observed))
                with self.using(slice(None)):
                    drawn |= term.draw_latents(data, torch.cat(pieces), observed, generator)
                continue
            for part in parts:
                # One mean is not worth compiling code for.
                with self.using(part), first_order(not mean):
                    found = term.draw_latents(data, residuals(part), observed, generator)
                # Written in place, since joining the chunks would need the memory twice.
                for latent, value in found.items():
                    if latent not in drawn:
                        drawn[latent] = value.new_empty(len(self), *value.shape[1:])
                    drawn[latent][part] = value
        return Draws(model, self.values | {k: drawn[x] for k, x in latents_of(model).items()})

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    @torch.no_grad()
    def map(
        self, quantity: Callable[[slice], Tensor], cells: int, *, repeated: bool = False
    ) -> np.ndarray:
        """Call `quantity` on each chunk of draws, while the model takes their values.

        `quantity` takes the chunk's slice, and returns `[draws in the chunk, ...]`. `cells` is its
        size per draw. Work that is `repeated` on the same features uses larger chunks, so that the
        features are read less often.
        """
        results = []
        least = _REPEATED_CHUNK if repeated else _least_chunk(cells)
        for part in self.chunks(max(_CHUNK_CELLS // cells, least)):
            with self.using(part):
                results.append(quantity(part).to("cpu", torch.float64, copy=True).numpy())
        return np.concatenate(results)

    def chunks(self, size: int) -> list[slice]:
        size = max(size, 1)
        return [slice(first, min(first + size, len(self))) for first in range(0, len(self), size)]

    @contextmanager
    def using(self, part: slice) -> Iterator[None]:
        """Within the block, the model takes these draws' values."""
        values = {param: value[part] for param, value in self._by_param.items()}
        with substitute(values), first_order():
            yield

    @cached_property
    def _by_param(self) -> dict[Param, Tensor]:
        params: dict[str, Any] = self.model.params | latents_of(self.model)
        return {params[name]: value for name, value in self.values.items()}

    def blocks(
        self, quantity: Callable[[slice, slice], Tensor], cells: int, width: int
    ) -> Iterator[np.ndarray]:
        """As `map`, for `width` quantities in blocks, to save memory. A second slice says which."""
        size = max(_MOST_NUMBERS // len(self), 1)
        for first in range(0, width, size):
            yield self.map(lambda part, a=first: quantity(part, slice(a, a + size)), cells)  # type: ignore[misc]

    def intervals(
        self, quantity: Callable[[slice, slice], Tensor], cells: int, width: int, level: float
    ) -> pd.DataFrame:
        """The `interval` of each quantity of `blocks`."""
        tables = [interval(block, level) for block in self.blocks(quantity, cells, width)]
        return pd.concat(tables, ignore_index=True)


def _least_chunk(cells: int) -> int:
    """Several draws at once on a panel too large for the cache, so that it is read less often."""
    return (
        1 if cells < 2 * _CHUNK_CELLS else min(max(_LARGE_CHUNK_CELLS // cells, 1), _REPEATED_CHUNK)
    )


def all_draws(fit: Fitted) -> Draws:
    """The chains' draws in one sequence, without the baselines that the engine integrated out."""
    return Draws(fit.model, {name: x.flatten(0, 1) for name, x in fit.result.draws.items()})


def draw_count(panel: Panel) -> int:
    """How many draws analyses use at most."""
    return min(max(_DRAWS_TIMES_CELLS // math.prod(panel.shape), _LEAST_DRAWS), MOST_DRAWS)


def tails(level: float) -> list[float]:
    """The two probabilities that bound a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as in 0.9, not {level}.")
    return [(1 - level) / 2, (1 + level) / 2]


def interval(draws: np.ndarray, level: float) -> pd.DataFrame:
    """mean, lower and upper for each of `[draw, ...]`. A point estimate has no interval."""
    flat = draws.reshape(len(draws), -1)
    lower, upper = np.quantile(flat, tails(level), axis=0) * (1 if len(flat) > 1 else np.nan)
    return pd.DataFrame({"mean": flat.mean(0), "lower": lower, "upper": upper})


def bounded_mean(draws: np.ndarray, model: Model) -> np.ndarray:
    """The mean of `[draw, quantity]` expected values, which on a log scale one draw could rule."""
    mean = draws.mean(0)
    if model.likelihood.log and (odd := ~(draws.max(0) < _MOST_MEAN * mean)).any():
        most = _MOST_MEAN * np.quantile(draws[:, odd], 0.9, axis=0, method="higher")
        mean[odd] = np.minimum(draws[:, odd], most).mean(0)
    return mean


def term_of(fit: Fitted, capability: str) -> tuple[str, Any]:
    """The model's first term that declares a capability, and its name."""
    for name, term in fit.model.terms_with(capability).items():
        return name, term
    raise ValueError(
        f"This analysis needs a term that declares {capability!r}, and "
        f"{type(fit.model).__name__} has none."
    )


def training_what_if(fit: Fitted) -> WhatIf:
    """A `WhatIf` on the fit's panel. The model caches the one for its own panel."""
    model = fit.model
    return model.training_what_if if fit.panel is model.panel else WhatIf(model, fit.panel)


def price_column(model: Model) -> str | None:
    """The column of the model's first price term, if it has one."""
    named = ((getattr(term, "price", None), term) for term in model.terms.values())
    return next((price for price, term in named if price in term.columns), None)


def series_labels(fit: Fitted) -> dict[str, tuple[pd.Index, np.ndarray]]:
    """For each level of the product tree, the group and the item: its labels, and each series'."""
    panel, tree = fit.panel, getattr(fit.model, "tree", None)
    levels = () if tree is None else zip(tree.levels, tree.groups(panel.items), strict=True)
    axes = {level: (labels, of_item[panel.series_item]) for level, (labels, of_item) in levels}
    axes[panel.group] = panel.groups, panel.series_group
    axes[panel.item] = panel.items, panel.series_item
    return {name: (pd.Index(x), codes) for name, (x, codes) in axes.items() if name is not None}


def by_series(fit: Fitted, table: pd.DataFrame, **axes: Any) -> pd.DataFrame:
    """Put key columns before a table whose rows run over the series and then `axes`."""
    index = pd.MultiIndex.from_product(
        [range(fit.panel.shape[0]), *axes.values()], names=["", *axes]
    ).to_frame(index=False)
    return pd.concat([fit.panel.key_frame(index.pop("").to_numpy()), index, table], axis=1)
