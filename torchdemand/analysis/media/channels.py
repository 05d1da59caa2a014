"""A fit's media channels, and the revenue from one unit of its target."""

from typing import Any

import numpy as np

from torchdemand.analysis.draws import Fitted, term_of
from torchdemand.analysis.future import NoPlanError
from torchdemand.modules.media.channels import Channel, channels_of
from torchdemand.modules.media.money import unit_values
from torchdemand.modules.model import Model


def media_terms(model: Model) -> dict[str, Any]:
    return model.terms_with("media")


def media_columns(model: Model) -> list[str]:
    demand = followed_columns(model).values()
    return [x for term in media_terms(model).values() for x in term.columns if x not in demand]


def followed_columns(model: Model) -> dict[str, str | None]:
    """By channel that follows demand, the column that measures that demand, if there is one."""
    terms = media_terms(model).values()
    return {k: x for term in terms for k, x in getattr(term, "follows_demand", {}).items()}


def all_channels(model: Model) -> dict[str, Channel]:
    return channels_of(media_terms(model).values())


def paid_channels(fit: Fitted) -> dict[str, Channel]:
    term_of(fit, "media")
    if not (paid := {name: each for name, each in all_channels(fit.model).items() if each.cost}):
        raise NoPlanError("Every channel is organic, so there is no spend. Use contributions.")
    return paid


def target_values(fit: Fitted) -> np.ndarray | None:
    """`[series, period]`: what one unit of the target earns, if the model says."""
    for term in media_terms(fit.model).values():
        if (value := getattr(term, "unit_value", None)) is not None:
            return unit_values(value, fit.panel)
    return None
