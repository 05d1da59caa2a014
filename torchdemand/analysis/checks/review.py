"""All the checks, in the order in which they run."""

import warnings
from collections.abc import Iterable

import pandas as pd

from torchdemand.analysis.checks import answers, drivers, records, refits
from torchdemand.analysis.checks.finding import (
    Check,
    Finding,
    Findings,
    as_table,
    collected,
    condensed,
)
from torchdemand.analysis.checks.residuals import residual_checks
from torchdemand.analysis.draws import Fitted
from torchdemand.data.panel import Panel
from torchdemand.errors import DataWarning, check_flag, warn
from torchdemand.modules import Model

_OF_DATA: list[Check] = [
    drivers.enough_data,
    drivers.variation,
    drivers.collinearity,
    records.spend_and_impressions,
    records.outliers,
    records.units,
    records.level_shift,
    records.price_noise,
    records.stock_caps,
    records.labels,
]
_OF_ANSWERS: list[Check] = [
    answers.priors,
    answers.precision,
    answers.baseline,
    answers.plausibility,
]


def check_data(model: Model, *, extra: Iterable[Check] = ()) -> pd.DataFrame:
    """Whether the model's data can support it, before any fit. The table is that of `fit.check()`.

    Args:
        model: it is checked on the panel that it was built on.
        extra: checks of your own. Each takes the model, and gives `td.analysis.Finding`s.
    """
    if not hasattr(model, "terms"):
        raise TypeError(f"check_data takes a model, not a {type(model).__name__}.")
    return as_table([*_of_data(model, model.panel), *collected(extra, model)])


def check_fit(
    fit: Fitted,
    holdout: bool = False,
    placebo: bool = False,
    stability: bool = False,
    extra: Iterable[Check] = (),
) -> pd.DataFrame:
    """See `Fit.check`."""
    asked = {"holdout": holdout, "placebo": placebo, "stability": stability}
    slow = [getattr(refits, name) for name, flag in asked.items() if check_flag(name, flag)]
    examined = answers.Examined(fit)
    found = collected([answers.convergence, answers.uncertainty], examined)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the data's own checks say those
        if getattr(fit, "method", None) != "prior":
            found += [*collected(_OF_ANSWERS, examined), *residual_checks(fit)]
        found += collected(slow, examined)
    return as_table([*condensed(found), *_of_data(fit.model, fit.panel), *collected(extra, fit)])


def warn_of_wrong_records(model: Model) -> None:
    """A typo or a change of unit spoils a fit, and should not wait for the user to ask."""
    for each in condensed(collected([records.outliers, records.units], model)):
        if each.status == "fail" or (each.status == "warn" and each.check == "units"):
            warn(each.message, checked=True)


def _of_data(model: Model, panel: Panel) -> list[Finding]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rebuilt = model.rebuilt_on(panel)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return [*condensed(collected(_OF_DATA, rebuilt)), *_notes(caught)]


def _notes(caught: list[warnings.WarningMessage]) -> Findings:
    """What the model said when it was built, and no check says."""
    ours = (each.message for each in caught if isinstance(each.message, DataWarning))
    for note in dict.fromkeys(str(each) for each in ours if not each._checked):
        yield Finding("model_notes", "warn", message=note)
