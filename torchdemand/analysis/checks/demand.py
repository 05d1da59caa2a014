"""Checks of whether spend follows demand, and of whether media raise a column of demand."""

import re

from torchdemand.analysis.checks.answers import CheckedFit
from torchdemand.analysis.checks.finding import Finding, Findings, Status
from torchdemand.analysis.media.channels import media_terms
from torchdemand.analysis.media.suspects import suspects, unsettled
from torchdemand.errors import DataError
from torchdemand.modules.media.funnel import first_stage

_USUAL_SUSPECTS = re.compile(
    "search|affil|retarget|remarket|(?<![a-z])(sem|sea|ppc|aff|pmax)(?![a-z])|shopping|coupon",
    re.IGNORECASE,
)
_CLEAR = 0.97  # the chance that a channel raises a column


def follows_demand(checked: CheckedFit) -> Findings:
    """Whether a channel with an implausible ROI moves with sales, by the figure's correlation."""
    if checked.roi is None:
        return
    target = checked.fit.model.targets[0]
    for name, each in suspects(checked.fit, checked.roi).iterrows():
        message = (
            f"{name} seems to follow demand: it moves with {target} in the same period "
            f"(correlation {each['correlation']:.2f}), and its ROI of {each['roi']:.3g} is "
            f"implausible. If just {max(each['share'], 0.001):.1%} of its spend rises and falls "
            f"with demand, it {'does not pay back' if each['in_money'] else 'earns nothing'}. Name "
            "it in follows_demand=, with a column of queries if you have one, or run a lift test."
        )
        yield Finding("follows_demand", "warn", name, each["correlation"], message)


def notes_on_names(checked: CheckedFit, found: list[Finding]) -> Findings:
    """A row that passes, for each channel of a kind that often follows demand."""
    warned = {x.subject for x in found if x.check == "follows_demand" and x.status != "pass"}
    for name in unsettled(checked.fit) if checked.roi is not None else ():
        if name not in warned and _USUAL_SUSPECTS.search(name):
            message = (
                f"Spend on channels such as {name} often rises with demand, which overstates ROI. "
                "These data do not show that. If it does, name it in follows_demand=."
            )
            yield Finding("follows_demand", "pass", name, message=message)


def drives_demand(checked: CheckedFit) -> Findings:
    """Whether a column of demand rises with a channel. The figure is the chance that it does."""
    model = checked.fit.model
    declared = {k: x for t in model.terms_with("funnel").values() for k, x in t.mediators.items()}
    for media in media_terms(model).values():
        for column in getattr(media, "demand_columns", ()):
            planned = [name for name in media.channel_specs if name not in media.follows_demand]
            if not (others := [name for name in planned if name not in declared.get(column, ())]):
                continue
            try:
                chances = first_stage(model, media, column, planned, set())[2]
            except DataError:  # too few periods
                continue
            for name, chance in zip(planned, chances, strict=True):
                message = (
                    f"{column!r} rises when {name} runs. If {name} causes that, its ROI leaves out "
                    f"that path, so give drives={{{name!r}: [{column!r}]}}. If {name} is only "
                    "timed for high demand, leave it so."
                )
                status: Status = "warn" if chance > _CLEAR and name in others else "pass"
                yield Finding("drives_demand", status, name, chance * (name in others), message)
