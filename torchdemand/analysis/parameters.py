"""Tables of the parameters themselves."""

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, interval, tails
from torchdemand.core.runtime import seeded
from torchdemand.inference.prior import prior_draws

_PRIOR_DRAWS = 4000


def labelled(draws: Draws) -> pd.DataFrame:
    """A row per draw and a column per quantity, in the user's units."""
    params = {name: param for name, param in draws.model.params.items() if name in draws.values}
    columns = [
        p.in_units(draws.values[name]).reshape(len(draws), -1).double().cpu().numpy()
        for name, p in params.items()
    ]
    names = [row for name, param in params.items() for row in param.names(name)]
    return pd.DataFrame(np.hstack(columns), columns=pd.Index(names, name="quantity"))


def from_prior(fit: Fitted, count: int, seed: int = 0) -> Draws:
    with seeded(seed, fit.model.device):
        return Draws(fit.model, prior_draws(fit.model, count))


def summary(fit: Fitted, level: float) -> pd.DataFrame:
    draws = labelled(Draws.of(fit, None))
    table = interval(draws.to_numpy(), level).set_axis(draws.columns)
    table.insert(1, "sd", draws.std())
    for column, by_name in (("ess", fit._result.ess), ("rhat", fit._result.rhat)):
        each = [by_name[name].flatten().numpy() for name in fit.model.params if name in by_name]
        table[column] = np.concatenate(each) if each else np.nan
    return table


def prior_shift(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """How far the data moved each prior.

    Gives the prior's and the posterior's median and interval. `shift` is the change in the median
    in widths of the prior interval. `contraction` is one minus the ratio of the widths: near zero
    the quantity rests on its prior, and near one on the data.
    """
    probabilities, names = [0.5, *tails(level)], ["median", "lower", "upper"]
    draws = Draws.of(fit, None)
    prior = (
        labelled(from_prior(fit, _PRIOR_DRAWS)).quantile(probabilities).T.set_axis(names, axis=1)
    )
    posterior = labelled(draws).quantile(probabilities).T.set_axis(names, axis=1)
    if len(draws) == 1:
        posterior[["lower", "upper"]] = np.nan
    width = prior["upper"] - prior["lower"]
    return pd.concat([prior.add_prefix("prior_"), posterior], axis=1).assign(
        shift=(posterior["median"] - prior["median"]) / width,
        contraction=1 - (posterior["upper"] - posterior["lower"]) / width,
    )
