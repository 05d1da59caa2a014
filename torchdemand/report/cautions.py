"""Reasons not to take a fit at its word."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchdemand.analysis.decomposition import BASELINE
from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.media.channels import media_terms
from torchdemand.analysis.parameters import fit_notes
from torchdemand.errors import ConvergenceWarning, DataWarning
from torchdemand.report.media_findings import added_units, has_a_whole
from torchdemand.report.phrases import Tables, names

NOT_AN_EXPERIMENT = (
    "Observed prices and spend are not experiments. If they were set in step with demand, in ways "
    "that the model does not see, these effects are biased. Test a large change before you roll "
    "it out."
)
_INFORMED = 1 / 3  # the least contraction of a prior that counts as learning from the data


@contextmanager
def collecting(notes: list[str]) -> Iterator[None]:
    """Add the package's warnings within the block to `notes`, in place of showing them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    ours = (w for w in caught if issubclass(w.category, DataWarning | ConvergenceWarning))
    notes += dict.fromkeys(str(each.message) for each in ours)


def verdict(fit: Fitted) -> bool | None:
    """Whether it converged, and None for a user's own training, which nothing has checked."""
    return None if getattr(fit, "method", None) == "given" else fit._result.diagnostics.converged


def about_the_run(fit: Fitted) -> list[str]:
    """Whether it converged, and the warnings that its data gave."""
    state = fit._result.diagnostics
    notes = {
        True: [],
        False: [f"The fit did NOT converge: {state.message}."],
        None: ["The model was trained by a loop of its own, and nothing has checked convergence."],
    }[verdict(fit)]
    if state.converged and state.divergences:
        notes += [f"The sampler had {state.divergences} divergence(s), so intervals may be off."]
    if getattr(fit, "method", None) == "prior":
        notes += [
            "These are draws from the prior: they show assumptions, and nothing about the data."
        ]
    if len(Draws.of(fit)) == 1 and "sd" not in fit._result.details:
        notes += ["The coefficients are point estimates, so their uncertainty is not shown."]
    if fit.model._weights():
        notes += [
            "The network's weights are point estimates, so no interval has their uncertainty."
        ]
    with collecting(notes):
        fit.model._rebuilt(fit.panel)
    return notes + fit_notes(fit)


def cautions(fit: Fitted, tables: Tables) -> list[str]:
    """What a reader of the main tables should know."""
    notes = []
    for name, term in media_terms(fit.model).items():
        shift = tables["prior_shift"]["contraction"] if "prior_shift" in tables else {}
        # The common mean speaks for a regional model.
        rows = {c: shift.get(f"{name}.mean[{c}]", shift.get(f"{name}[{c}]", 1)) for c in term.spend}
        if weak := [channel for channel, value in rows.items() if value < _INFORMED]:
            notes += [
                f"The data says little about {names(weak)}: their ROI mostly reflects the priors."
            ]
    if "contributions" in tables:
        parts = tables["contributions"]["mean"]
        without = parts.sum() - (added_units(tables["roi"]) if "roi" in tables else 0)
        if has_a_whole(fit) and parts.sum() > 0 > min(parts[BASELINE], without):
            notes += [
                "The baseline is negative: the model credits its inputs with more than the whole "
                "target, so their effects are overstated."
            ]
    if "elasticities" in tables:
        own = tables["elasticities"].query("item == price_of")
        if len(odd := own["item"][own["mean"] > 0].unique()):
            notes += [
                f"Units seem to rise with price for {names(odd)}. A control is likely missing."
            ]
        if len(vague := own["item"][own["lower"] * own["upper"] < 0].unique()):
            notes += [
                f"The data does not settle the direction of the price effect for {names(vague)}."
            ]
    if "price_regimes" in tables and (pooled := tables["price_regimes"]["from_pool"]).any():
        notes += [
            f"{pooled.sum():,} of {len(pooled):,} elasticities rest on fewer than three price "
            "changes, so they mostly reflect the prior and the other series."
        ]
    if "stability" in tables and not (stable := tables["stability"])["stable"].all():
        notes += [f"Shocks do not die out in {names(stable['group'][~stable['stable']])}."]
    return notes
