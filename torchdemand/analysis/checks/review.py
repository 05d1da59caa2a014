"""All the checks, in the order in which they run."""

import warnings
from collections.abc import Iterable

import pandas as pd

from torchdemand.analysis.checks import answers, demand, drivers, finding, records, refits
from torchdemand.analysis.checks.finding import Check, Finding, run_checks, worst_of_each_check
from torchdemand.analysis.checks.residuals import residual_checks
from torchdemand.analysis.draws import Fitted
from torchdemand.data.panel import Panel
from torchdemand.errors import DataWarning, check_flag, warn
from torchdemand.modules import Model

_DATA_CHECKS: list[Check] = [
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
_ANSWER_CHECKS: list[Check] = [
    answers.priors,
    answers.precision,
    answers.baseline,
    answers.plausibility,
    demand.follows_demand,
    demand.drives_demand,
]


def check_data(model: Model, *, extra: Iterable[Check] = ()) -> pd.DataFrame:
    """Whether the model's data can support it, before any fit. The table is that of `fit.check()`.

    Args:
        model: it is checked on the panel that it was built on.
        extra: checks of your own. Each takes the model, and gives `td.analysis.Finding`s.
    """
    if not hasattr(model, "terms"):
        raise TypeError(f"check_data takes a model, not a {type(model).__name__}.")
    return finding.as_table([*_data_findings(model, model.panel), *run_checks(extra, model)])


def check_fit(
    fit: Fitted,
    holdout: bool = False,
    placebo: bool = False,
    stability: bool = False,
    extra: Iterable[Check] = (),
    recovery: bool = False,
) -> pd.DataFrame:
    """See `Fit.check`."""
    asked = {"holdout": holdout, "placebo": placebo, "stability": stability}
    slow = [getattr(refits, name) for name, flag in asked.items() if check_flag(name, flag)]
    checked = answers.CheckedFit(fit)
    found = run_checks([answers.convergence, answers.uncertainty], checked)
    # The checks of the data report these warnings.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        if fit.method != "prior":
            found += [*run_checks(_ANSWER_CHECKS, checked), *residual_checks(fit)]
        found += run_checks(slow, checked)
    notes = [] if fit.method == "prior" else [*demand.notes_on_names(checked, found)]
    found = worst_of_each_check(found) + notes + _data_findings(fit.model, fit.panel)
    if check_flag("recovery", recovery):  # it has a row for every channel, passed or not
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            found += refits.recovery(checked)
    return finding.as_table(found + run_checks(extra, fit))


def warn_of_wrong_records(model: Model) -> None:
    """Warn of a typo or a change of unit at once, since either spoils a fit."""
    for each in worst_of_each_check(run_checks([records.outliers, records.units], model)):
        if each.status == "fail" or (each.status == "warn" and each.check == "units"):
            warn(each.message, checked=True)


def _data_findings(model: Model, panel: Panel) -> list[Finding]:
    """The checks of the data, and the warnings from building the model that no check repeats."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        rebuilt = model.rebuilt_on(panel)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        found = worst_of_each_check(run_checks(_DATA_CHECKS, rebuilt))
    ours = (each.message for each in caught if isinstance(each.message, DataWarning))
    notes = dict.fromkeys(str(each) for each in ours if not each._checked)
    return found + [Finding("model_notes", "warn", message=note) for note in notes]
