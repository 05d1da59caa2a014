"""Which stores differ, judged on each store's own unpenalised estimates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.cluster.hierarchy
import torch

from torchdemand.analysis.draws import LEVEL, Fitted, tails, term_of
from torchdemand.analysis.var.sample import TrainingSeries
from torchdemand.analysis.var.wild_bootstrap import Contrasts, contrasts
from torchdemand.errors import DataError, check_count, listing, one_of

ALPHA = 0.05
_CHANCE_QUANTILE = 0.95
_SPARE_PERIODS = 10  # beyond one for each regressor


@dataclass(frozen=True)
class StoreDifferences:
    """What `store_differences` found. Differences are `group` less `other`.

    Attributes:
        pairs: a row per pair of stores. `distance` is the root mean square of their differences in
            standard errors, about 1 by chance. `p_value` is for that pair alone, and
            `adjusted_p_value` and the verdict `differs` allow for all pairs.
        effects: a row per pair and effect: the difference's `mean`, `lower` and `upper`. The
            interval is for that row alone, and `differs` allows for all rows.
        clusters: each store's `cluster`. No pair within a cluster differs, and between any two
            clusters some pair does.
    """

    pairs: pd.DataFrame
    effects: pd.DataFrame
    clusters: pd.DataFrame


def store_differences(
    fit: Fitted,
    impulse: str | None = None,
    response: str | None = None,
    *,
    level: float = LEVEL,
    alpha: float = ALPHA,
    replicates: int = 999,
    seed: int = 0,
) -> StoreDifferences:
    """Test which pairs of stores have different effects. The fit's penalties play no part.

    Args:
        fit: of a VAR on two or more stores, each with ten more periods than regressors.
        impulse: a column or a series, to test only its effects.
        response: a column or a series, to test only the effects on it.
        level: of the intervals.
        alpha: the chance of any false verdict among the pairs, and likewise among the effects.
        replicates: of the wild bootstrap.
        seed: fixes the bootstrap.
    """
    tails(level)
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, as in 0.05, not {alpha}.")
    check_count(f"replicates, for alpha={alpha},", replicates, int(np.ceil(1 / alpha)) - 1)
    if reason := why_untestable(fit):
        raise DataError(reason)
    tested = _tested_effects(fit, impulse, response)
    seed = check_count("seed", seed, 0)
    positions = torch.from_numpy(tested.index.to_numpy(copy=True))
    found = contrasts(TrainingSeries(fit), positions, level, replicates, seed)
    groups = pd.Index(fit.panel.groups)
    first, second = np.triu_indices(len(groups), 1)
    keys = pd.DataFrame({"group": groups[first], "other": groups[second]})

    # Many small differences show in the mean square, and a few large ones in the largest ratio.
    scores = np.maximum(_standardised(found.squares), _standardised(found.largest))
    adjusted = _step_down(scores)
    differs = adjusted <= alpha
    distance, p_value = np.sqrt(found.squares[:, 0]), (scores >= scores[:, :1]).mean(1)
    pairs = keys.assign(distance=distance, p_value=p_value, adjusted_p_value=adjusted)
    pairs["differs"] = differs
    clusters = pd.DataFrame({"group": groups, "cluster": _clusters(scores[:, 0], differs)})
    return StoreDifferences(pairs, _by_effect(keys, tested, found, alpha), clusters)


def why_untestable(fit: Fitted) -> str:
    """Why these stores cannot be compared, or an empty string if they can."""
    groups = np.array(fit.panel.groups, dtype=object)
    if len(groups) < 2:
        return "Comparing stores needs at least two. Give the panel a group=."
    sample = TrainingSeries(fit)
    regression = sample.regression()
    least = regression.x.shape[-1] + sample.others.shape[-1] + _SPARE_PERIODS
    if (short := (regression.count < least).numpy()).any():
        return (
            f"Comparing stores needs {least} complete periods in each, and {fit.panel.group} "
            f"{listing(groups[short])} has fewer. Drop it, or use fewer series or lags."
        )
    spectrum = torch.linalg.eigvalsh(regression.gram).numpy()
    if (collinear := spectrum[:, 0] <= 1e-10 * spectrum[:, -1]).any():
        return (
            f"The series are collinear in {fit.panel.group} {listing(groups[collinear])}, so its "
            "own effects are unknown. Leave out a series, or drop that store."
        )
    return ""


def _tested_effects(fit: Fitted, impulse: str | None, response: str | None) -> pd.DataFrame:
    """The tested effects' labels and factors to the user's `unit`, by flat coefficient index."""
    term = term_of(fit, "dynamics")[1]
    vector = term.vector
    names, columns = np.array(vector.variables), np.repeat(vector.names, vector.items)
    to, lag, source = np.indices((len(names), term.lags, len(names))).reshape(3, -1)
    kept = term.free.cpu().numpy().ravel() > 0
    for name, variable in ((impulse, source), (response, to)):
        if name is not None:
            name = one_of("column or series", name, [*vector.names, *vector.variables])
            kept &= (names[variable] == name) | (columns[variable] == name)
    if not kept.any():
        raise ValueError("All of these effects are fixed by zeros=, so there is nothing to test.")
    unit = vector.unit.cpu().numpy()
    labels = {"lag": lag + 1, "response": names[to], "impulse": names[source]}
    return pd.DataFrame(labels).assign(unit=unit[to] / unit[source])[kept]


def _standardised(statistic: np.ndarray) -> np.ndarray:
    """`[pair, replicate]` on one scale for all pairs, where 1 is rarely reached by chance."""
    logs = np.log(statistic.clip(1e-6))
    scores = (logs - logs.mean(1, keepdims=True)) / logs.std(1, keepdims=True).clip(1e-6)
    # Otherwise the statistic with the longer tail would use up all the chance of a false verdict.
    return scores / max(np.quantile(scores.max(0), _CHANCE_QUANTILE), 1e-6)


def _step_down(scores: np.ndarray) -> np.ndarray:
    """Westfall and Young's p-values: each pair against the highest of itself and weaker pairs."""
    weakest_first = scores[:, 0].argsort(kind="stable")
    highest = np.maximum.accumulate(scores[weakest_first])
    chance = (highest >= highest[:, :1]).mean(1)
    adjusted = np.empty(len(scores))
    adjusted[weakest_first] = np.maximum.accumulate(chance[::-1])[::-1]
    return adjusted


def _clusters(scores: np.ndarray, differs: np.ndarray) -> np.ndarray:
    """By complete linkage: join the most alike, until any join would hold a differing pair."""
    distance = scores - scores.min() + 1
    tree = scipy.cluster.hierarchy.linkage(distance, "complete")
    labels = scipy.cluster.hierarchy.fcluster(tree, distance[~differs].max(initial=0), "distance")
    return pd.factorize(labels)[0] + 1


def _by_effect(
    keys: pd.DataFrame, tested: pd.DataFrame, found: Contrasts, alpha: float
) -> pd.DataFrame:
    unit = tested["unit"].to_numpy()
    mean, margin = found.difference * unit, found.critical[:, None] * found.sd * unit
    by_chance = np.sort(found.largest.max(0))
    as_large = len(by_chance) - by_chance.searchsorted(np.abs(found.difference) / found.sd)
    return keys.merge(tested.drop(columns="unit"), how="cross").assign(
        mean=mean.ravel(),
        lower=(mean - margin).ravel(),
        upper=(mean + margin).ravel(),
        differs=(as_large / len(by_chance) <= alpha).ravel(),
    )
