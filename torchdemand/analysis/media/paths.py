"""The paths by which a channel reaches sales: directly or through a funnel, soon or slowly."""

from collections.abc import Callable, Container, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from torchdemand.analysis.draws import Fitted, training_what_if
from torchdemand.analysis.media.channels import all_channels, followed_columns, paid_channels
from torchdemand.modules.media.money import money
from torchdemand.modules.predictor import Batch
from torchdemand.modules.what_if import Inputs, WhatIf

#: The batch for some changed inputs, in which only some of their paths count.
View = Callable[[WhatIf, Inputs], Batch]


def short_term(what_if: WhatIf, batch: Batch) -> Batch:
    """The batch without the long-term effect of its changes."""
    terms = what_if.model.terms_with("long_term").items()
    cut = {k: term.short_term(batch.terms[k], what_if.actual.terms[k]) for k, term in terms}
    return replace(batch, terms=batch.terms | cut)


def short_term_view(what_if: WhatIf, inputs: Inputs) -> Batch:
    return short_term(what_if, what_if.batch(inputs))


def direct_view(what_if: WhatIf, inputs: Inputs) -> Batch:
    held = {name: what_if.column(name) for name in driven_by(what_if, inputs)}
    batch, funnels = what_if.batch(held | dict(inputs)), what_if.model.terms_with("funnel")
    return replace(batch, terms=batch.terms | {k: what_if.actual.terms[k] for k in funnels})


def driven_by(what_if: WhatIf, inputs: Inputs) -> dict[str, Tensor]:
    """The further columns that these inputs move, `[series, period]`."""
    found: dict[str, Tensor] = {}
    for term in what_if.model.terms_with("funnel").values():
        found |= term.knock_on(what_if, inputs)[0]
    return {name: values.nan_to_num(0.0) for name, values in found.items()}


def induced_spend(fit: Fitted, factor: Tensor) -> pd.DataFrame:
    """By series and channel: the change in the others' spend, if its own is times `factor`."""
    what_if, channels = training_what_if(fit), paid_channels(fit)
    spend, found = money(channels.values(), fit.panel), {}
    for name, own in channels.items():
        moved = driven_by(what_if, {own.exposure: what_if.column(own.exposure) * factor})
        found[name] = np.zeros(fit.panel.shape[0])
        for other in (each for each in channels.values() if each.exposure in moved):
            ratio = (moved[other.exposure] / what_if.column(other.exposure)).nan_to_num(1.0)
            found[name] += (spend[other.name] * (ratio.cpu().numpy() - 1)).sum(1)
    return pd.DataFrame(found)


def without_each_driver(fit: Fitted) -> Mapping[str, Batch]:
    """By driving channel, the training batch without it, nor any that comes before it."""
    what_if, channels, off, found = training_what_if(fit), all_channels(fit.model), {}, {}
    for name in (x for term in fit.model.terms_with("funnel").values() for x in term.channels):
        off[channels[name].exposure] = 0 * what_if.column(channels[name].exposure)
        found[name] = what_if.batch(off)
    return found


def moving_columns(fit: Fitted, besides: Container[str] = ()) -> list[str]:
    """The columns that a funnel moves, and the followers of a column of demand."""
    funnels, channels = fit.model.terms_with("funnel").values(), all_channels(fit.model)
    names = [name for x in funnels for column in x.mediators for name in x.moved_columns(column)]
    names += [channels[name].exposure for name, x in followed_columns(fit.model).items() if x]
    return [name for name in dict.fromkeys(names) if name not in besides]
