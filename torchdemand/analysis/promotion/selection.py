"""What a sparse regression selected."""

from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted, term_of


def required_term(fit: Fitted) -> Any:
    """The model's term that selects features."""
    return term_of(fit, "selection")[1]


def ranked(labels: list[str], values: np.ndarray, spread: np.ndarray) -> pd.DataFrame:
    """The non-zero coefficients, the most important first."""
    index = pd.Index(labels, name="feature")
    table = pd.DataFrame({"mean": values, "importance": np.abs(values) * spread}, index)
    return table[values != 0].sort_values("importance", ascending=False, kind="stable")


def coefficients(fit: Fitted) -> pd.DataFrame:
    """The selected predictors in their own units, as `mean`, and then the intercept.

    The index is `feature`. `importance` is the change in log units per standard deviation.

    Args:
        fit: of a `SparseDemand`, or another model with `SparseFeatures`.
    """
    term = required_term(fit)
    draws = {fit.model.params[name]: value[0, 0] for name, value in fit.result.draws.items()}
    values = term.coefficient.in_units(draws[term.coefficient]).double().cpu().numpy()
    mean = term.mean.in_units(draws[term.mean]).double().cpu().numpy()
    spread = (term.mean.unit / term.coefficient.unit).cpu().numpy()
    intercept = mean - values @ (term.centre.cpu().numpy() + term.encoding.centres)
    last = pd.DataFrame({"mean": float(intercept), "importance": np.nan}, ["(intercept)"])
    return pd.concat([ranked(term.encoding.labels, values, spread), last]).rename_axis("feature")


def selection_path(fit: Fitted) -> pd.DataFrame:
    """The strengths that the fit tried, a row for each.

    A sparse regression has the columns of `PenalizedPath.table`, with the `alpha` and whether the
    row was `chosen`. A VAR has the `round` of the search, the pair of strengths that it varied, the
    degrees of `freedom` and the `criterion`.

    Args:
        fit: of a `SparseDemand` or a `MultiStoreVAR`.
    """
    if "selection" in fit.result.details:
        return fit.result.details["selection"].copy()
    required_term(fit)
    if "path" not in fit.result.details:
        raise ValueError("Only a plain sparse regression from td.fit has a path of strengths.")
    return fit.result.details["path"].copy()
