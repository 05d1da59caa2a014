"""Tables of the parameters themselves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, interval, tails
from torchdemand.analysis.restored import restored_draws
from torchdemand.core.param import undeclared_weights
from torchdemand.core.runtime import seeded
from torchdemand.errors import choose, listing
from torchdemand.inference.prior import prior_draws
from torchdemand.inference.result import RISING, Result
from torchdemand.modules.model import Model

_PRIOR_DRAWS = 4000


def labelled(model: Model, result: Result, only: str | None = None) -> pd.DataFrame:
    """A row per chain and draw and a column per monitored quantity, in the user's units."""
    columns, names = [], []
    for name in result.draws if only is None else [only]:
        param = model.params[name]
        entries = result.entries.get(name, param.entries)
        values = result.traces.get(name)
        if values is None:
            values = result.draws[name].reshape(*result.draws[name].shape[:2], -1)[..., entries]
        columns.append(param.in_units(values, entries).flatten(0, 1).double().cpu().numpy())
        names += param.names(name, entries)
        axes = [range(n) for n in values.shape[:2]]
    index = pd.MultiIndex.from_product(axes, names=["chain", "draw"])
    return pd.DataFrame(np.hstack(columns), index, pd.Index(names, name="quantity"))


def draws_table(fit: Fitted, only: str | None = None, prior: Draws | None = None) -> pd.DataFrame:
    """The table of `Fit.draws`, for the fit or for draws of its `prior`."""
    restored, result = restored_draws(fit, only, prior), fit.result
    if only is not None:
        choose("parameter", only, result.draws | restored)
    if prior is not None:
        result = replace(result, draws={k: x[None] for k, x in prior.values.items()}, traces={})
    is_sampled = only is None or only in result.draws
    table = labelled(fit.model, result, only if is_sampled else next(iter(result.draws)))
    # Restored rows may come from thinned draws, each of which then stands for its neighbours too.
    stretched = [
        each.iloc[np.arange(len(table)) * len(each) // len(table)].set_axis(table.index)
        for each in restored.values()
    ]
    return pd.concat([table] * is_sampled + stretched, axis=1).rename_axis(columns="quantity")


def from_prior(fit: Fitted, count: int, seed: int = 0) -> Draws:
    with seeded(seed, fit.model.device):
        return Draws(fit.model, prior_draws(fit.model, count))


def summary(fit: Fitted, draws: pd.DataFrame, level: float) -> pd.DataFrame:
    """The table of `Fit.summary`, for these draws. Restored rows have no `ess` or `rhat`."""
    table = interval(draws.to_numpy(), level).set_axis(draws.columns)
    table.insert(1, "sd", draws.std())
    for column, by_name in (("ess", fit.result.ess), ("rhat", fit.result.rhat)):
        each = [by_name[name].flatten().numpy() for name in fit.result.draws if name in by_name]
        values = np.concatenate(each) if each else np.empty(0)
        table[column] = np.pad(values, (0, len(table) - len(values)), constant_values=np.nan)
    for name, weight in undeclared_weights(fit.model).items():
        table.loc[f"{name} (point estimate of {weight.numel():,})", "mean"] = weight.mean().item()
    return table


@torch.no_grad()
def fit_notes(fit: Fitted) -> list[str]:
    """The terms' warnings about their posterior."""
    if fit.method == "prior":
        return []
    with fit.model.using({name: x[:, -50:].flatten(0, 1) for name, x in fit.result.draws.items()}):
        notes = [note for term in fit.model.terms.values() for note in term.fit_notes()]
    if rising := rising_with_price(fit):
        notes.append(
            f"Sales of {listing(rising)} rise with price in these data, so something else moves "
            "both. Their elasticities are held below zero, and plans keep their prices. Add the "
            "missing driver, or pass own_sign='free'."
        )
    return notes


def rising_with_price(fit: Fitted) -> list[Any]:
    """The products, or series, whose data speak against a negative own elasticity."""
    terms = [term for term in fit.model.terms.values() if getattr(term, "negative", False)]
    labels = next(iter(terms[0].own.dims.values())) if terms else []
    return [labels[row] for row in fit.result.details.get(RISING, [])]


def prior_shift(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """How far the data moved each prior.

    A row per quantity: `prior_median`, `prior_lower` and `prior_upper`, and the posterior's
    `median`, `lower` and `upper`. `shift` is the change in the median in widths of the prior
    interval. `contraction` is one minus the ratio of the widths: near zero the quantity rests on
    its prior, and near one on the data.

    Args:
        fit: of a model with priors. A point estimate has no `contraction`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    probabilities, names = [0.5, *tails(level)], ["median", "lower", "upper"]
    draws, assumed_draws = draws_table(fit), draws_table(fit, None, from_prior(fit, _PRIOR_DRAWS))
    prior = assumed_draws.quantile(probabilities).T.set_axis(names, axis=1)
    posterior = draws.quantile(probabilities).T.set_axis(names, axis=1)
    if len(draws) == 1:
        posterior[["lower", "upper"]] = np.nan
    width = prior["upper"] - prior["lower"]
    return pd.concat([prior.add_prefix("prior_"), posterior], axis=1).assign(
        shift=(posterior["median"] - prior["median"]) / width,
        contraction=1 - (posterior["upper"] - posterior["lower"]) / width,
    )
