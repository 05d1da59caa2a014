"""Whether a panel can train a model, and what the model masks in it."""

from collections.abc import Mapping

import numpy as np

from torchdemand.core.overrides import overrides
from torchdemand.core.param import Param
from torchdemand.data.panel import Panel
from torchdemand.data.series import periods_after
from torchdemand.errors import DataError, listing, warn
from torchdemand.modules.predictor import Predictor, needs_carry_over
from torchdemand.modules.term import LinearTerm, Term

#: The capabilities of terms whose coefficients are pooled or small, and so need no more periods.
HELD_BY_PRIORS = {"deals", "switching", "demand_bias"}
_LEAST_PERIODS = 5
_UNKNOWN_SPEND = (
    ", and pass on no carry-over, which biases ROI if anything was spent then (add those rows "
    "with their spend and a blank target, or use drop_initial=True)"
)


def check_length(model: Predictor, panel: Panel, coefficients: int) -> None:
    """Refuse a panel that has too few periods for the model's lags and coefficients."""
    known = panel.spread(panel.column(model.likelihood.target).notna().to_numpy(), False)
    periods = int(known.any(0).sum() if model.knows_series else known.sum())
    # A slow effect may outlast the data, and then rests on its prior.
    terms = (x for x in model.terms.values() if "adds_to_channels" not in x.capabilities)
    needed = (
        max(term.memory for term in terms)
        + 1
        + max(_LEAST_PERIODS, -(-coefficients // len(panel.groups)))
    )
    if periods < needed:
        raise DataError(
            f"Column {panel.time!r} has too few periods with a value of "
            f"{model.likelihood.target!r}: {periods}, where this model needs {needed}. Add data, "
            "or use fewer lags or terms."
        )


def check_training(model: Predictor, panel: Panel) -> None:
    """Refuse data that is too short, and count in one warning what is masked."""
    linear = [term for term in model.terms.values() if isinstance(term, LinearTerm)]
    linear = [term for term in linear if not HELD_BY_PRIORS & {*term.capabilities}]
    check_length(model, panel, sum(term.coefficient.shape[-1] for term in linear))
    notes = _masking_notes(model, panel)
    if not model.prepare(panel).observed.any():
        raise DataError(f"No row is complete: {'; '.join(notes) or 'each lacks its lags'}.")
    model.likelihood._check(panel)
    if notes:
        warn(f"Masked or filled: {'; '.join(notes)}.")


def check_composition(model: Predictor, params: Mapping[str, Param]) -> None:
    """Raise or warn if the model's terms and parameters cannot be combined as they are."""
    batch, lagging = model.prepare(model.panel), model.lagged_terms
    for name, term in model.terms.items():
        if batch.target.dim() > 2 and term(batch.terms[name]).dim() == 2:
            raise ValueError(
                f"Term {name!r} cannot join a VAR: it gives one value for a series and period, "
                "where the VAR explains several columns. Pass its inputs as exogenous=."
            )
        can_forecast = hasattr(term, "propagate") or overrides(term, Term, "outlook")
        if term.reads_target and not can_forecast:
            warn(f"Term {name!r} reads the target but has no propagate, so it cannot predict.")
    if len(lagging) > 1:
        warn(f"Terms {listing(lagging)} all read the target, and forecasts follow the first alone.")
    for origin in {param._origin for param in params.values() if param._is_copy}:
        if len(split := [name for name, param in params.items() if param._origin == origin]) == 1:
            continue
        warn(
            f"Parameters {listing(split)} come from one td.Param, but are fitted apart: a layer or "
            "a prior is copied for each use. Terms and likelihoods can share one."
        )


def unmeasured(model: Predictor, panel: Panel) -> np.ndarray:
    """`[series]`: where the target is always blank, or a zero that the likelihood masks."""
    values = panel.array(model.likelihood.target)
    return (np.isnan(values) | (values == 0) & model.likelihood.mask_zeros).all(1)


def _masking_notes(model: Predictor, panel: Panel) -> list[str]:
    present, notes = panel.present, []
    inside = np.maximum.accumulate(present, 1) & np.maximum.accumulate(present[:, ::-1], 1)[:, ::-1]
    if model.knows_series and (gaps := int((inside & ~present).sum())):
        biased = needs_carry_over(model, panel, periods_after(inside & ~present))
        carry = _UNKNOWN_SPEND if biased else ""
        notes.append(f"{gaps} period(s) inside a series have no row{carry}")
    if model.knows_series and (outside := int((~inside).sum())):
        notes.append(f"{outside} period(s) lie before a series starts or after it ends")
    observed = model.prepare(panel).observed.reshape(-1, *panel.shape).all(0).cpu().numpy()
    dropped = ~observed[panel.row_series, panel.row_period]
    names, at = [*model.targets, *model.columns], (panel.row_series, panel.row_period)
    # A blank in a column of events masks nothing.
    masking = {name: np.zeros(len(panel), bool) for name in model.columns} | dict.fromkeys(
        model.targets, dropped
    )
    for term in model.terms.values():
        lacking = ~term.usable(panel)[at]
        masking |= {name: masking[name] | lacking for name in term.columns if name in masking}
    blank = {name: masking[name] & panel.column(name).isna().to_numpy() for name in names}
    any_blank = np.any(list(blank.values()), 0)
    if rows := int(any_blank.sum()):
        notes.append(f"{rows} row(s) are blank in {listing(n for n in names if blank[n].any())}")
    zero = dropped & ~any_blank & (panel.numbers(names[0]) == 0)
    # These report what they leave out.
    reporting = model.terms_with("process") | model.terms_with("availability")
    reporting |= model.terms_with("test_bias")
    scored = np.all([dropped, *(term.scored(panel)[at] for term in reporting.values())], 0)
    if model.likelihood.mask_zeros and (zero & scored).any():
        notes.append(f"{(zero & scored).sum()} row(s) are zero in {names[0]!r}")
    if model.knows_series and (empty := unmeasured(model, panel)).any():
        labels = listing(np.array(panel.series, dtype=object)[empty])
        notes.append(f"series {labels} have no row left, so only the priors predict them")
    unexplained = dropped & ~any_blank & ~zero & scored
    if model.memory and (unexplained & (panel.row_period > model.memory)).any():
        notes.append(f"{unexplained.sum()} row(s) lack the period(s) before them")
    notes += _unmeasured_levels(model, panel, observed[at])
    for term in model.terms.values():
        notes += term.fill_notes(panel, slice(None))
    return notes


def _unmeasured_levels(model: Predictor, panel: Panel, counted: np.ndarray) -> list[str]:
    """A note on the levels of controls that occur only in rows which do not count."""
    coded = (
        set(term.columns) - set(term.columns_with_range(panel)) for term in model.terms.values()
    )
    found = []
    for name in sorted(set().union(*coded)) if not counted.all() else ():
        column = panel.column(name)
        lacking = set(column[~counted].dropna().unique()) - set(column[counted].unique())
        found += [f"{name}={level}" for level in sorted(lacking, key=str)]
    return [f"no row that counts has {listing(found)}, so the data give no effect for that"] * bool(
        found
    )
