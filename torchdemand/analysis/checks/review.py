"""All the checks, in the order in which they run."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import pandas as pd

from torchdemand.analysis.checks import answers, demand, doubles, drivers, finding, records, refits
from torchdemand.analysis.checks.finding import Check, Finding, run_checks, worst_of_each_check
from torchdemand.analysis.checks.residuals import residual_checks
from torchdemand.analysis.checks.triage import stakes, triaged
from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.media.channels import all_channels
from torchdemand.analysis.price.demand import holds_elasticities, price_system
from torchdemand.data.panel import Panel
from torchdemand.errors import CheckWarning, DataWarning, check_flag, listing, warn
from torchdemand.modules import Model

_DATA_CHECKS: list[Check] = [
    drivers.enough_data,
    drivers.variation,
    drivers.collinearity,
    records.spend_and_impressions,
    records.outliers,
    records.units,
    doubles.spend_units,
    doubles.repeats,
    doubles.totals,
    doubles.bundle_prices,
    records.level_shift,
    records.price_noise,
    records.stock_caps,
    records.labels,
]
_CAN_FAIL = [
    each
    for each in _DATA_CHECKS
    if each not in (drivers.collinearity, records.level_shift, records.price_noise, records.labels)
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
    found = triaged(_data_findings(model, model.panel), stakes(model))
    return finding.as_table([*found, *run_checks(extra, model)])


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
    found = triaged(found, stakes(fit.model, None if fit.method == "prior" else checked.roi))
    if check_flag("recovery", recovery):  # it has a row for every channel, passed or not
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            found += refits.recovery(checked)
    return finding.as_table(found + run_checks(extra, fit))


def warn_of_wrong_records(model: Model) -> list[Finding]:
    """Warn at once of what spoils a fit: a failing check of the data, or any change of unit."""
    found = triaged(worst_of_each_check(run_checks(_CAN_FAIL, model)), stakes(model))
    for each in found:
        if each.status == "fail" or (each.status == "warn" and each.check == "units"):
            is_record = each.check in ("outliers", "units")
            warn(each.message, DataWarning if is_record else CheckWarning, checked=True)
    return found


def verdict(fit: Fitted, at_means: Callable[[], Fitted], of_data: list[Finding]) -> str:
    """Warn of the answers that fail a check, and sum up in a sentence.

    Only the checks that can fail are run, on the posterior means where the draws would be slow.
    """
    found, system = list(of_data), price_system(fit.model)
    # A fit must not be lost because a model of the user's own cannot answer a question.
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        if all_channels(fit.model):
            found += answers.baseline(answers.CheckedFit(at_means()))
        elif price_column(fit.model) is not None:
            is_quick = system is not None and holds_elasticities(fit.model, system)
            found += answers.plausibility(answers.CheckedFit(fit if is_quick else at_means()))
    failed = [x for x in triaged(worst_of_each_check(found), {}) if x.status == "fail"]
    if worst := next((x for x in failed if x.check in ("baseline", "price_signs")), None):
        warn(worst.message, CheckWarning, checked=True)
    names = ["convergence"] * (not fit.result.diagnostics.converged) + [x.check for x in failed]
    if names:
        return f"Do not use this fit yet: it fails {listing(dict.fromkeys(names))}. See fit.check()"
    return "The fit converged, and fails no check. fit.check() lists any cautions"


def _data_findings(model: Model, panel: Panel) -> list[Finding]:
    """The checks of the data, and the warnings from building the model that no check repeats."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        rebuilt = model.rebuilt_on(panel)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        found = worst_of_each_check(run_checks(_DATA_CHECKS, rebuilt))
    ours = (each.message for each in caught if isinstance(each.message, DataWarning))
    notes: Any = {str(x): "pass" if x._handled else "warn" for x in ours if not x._checked}
    return found + [Finding("model_notes", status, message=x) for x, status in notes.items()]
