"""Whether the chains have converged, judged for each parameter separately."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdemand.core.param import Param, params_of
from torchdemand.errors import listing
from torchdemand.inference.result import Diagnostics
from torchdemand.inference.target import Values
from torchdemand.modules.model import Model

# Among this many quantities, some miss the targets by chance. So 1% of a nuisance parameter's
# elements may then miss them, as long as none exceeds this R-hat.
_MANY, _WORST_RHAT = 1000, 1.05
_DIVERGENT_SHARE = 0.01


class ParamDiagnostics(NamedTuple):
    """The worst R-hat and ESS among one parameter's elements."""

    shortfall: float  # about how many times longer the chains must be; converged if at most one
    name: str
    max_rhat: float
    min_ess: float


def judge(
    model: Model, rhat: Values, ess: Values, min_ess: float, max_rhat: float
) -> list[ParamDiagnostics]:
    """The diagnostics of every sampled parameter, starting with the furthest from the targets."""
    params = model.params
    moving = [name for name in rhat if not params[name].fixed and rhat[name].numel()]
    is_large = sum(rhat[name].numel() for name in moving) > _MANY
    nuisance = _nuisance_params(model) if is_large else set()
    judged = []
    for name in moving:
        rhats, effective = rhat[name].numpy(), ess[name].numpy()
        need = np.maximum(min_ess / effective, (rhats - 1) / (max_rhat - 1))
        need = np.nan_to_num(need, nan=1e9, posinf=1e9)  # a quantity that never moved
        shortfall = need.max()
        if params[name] in nuisance:
            worst = (np.nan_to_num(rhats, nan=1e9).max() - 1) / (max(_WORST_RHAT, max_rhat) - 1)
            shortfall = max(np.quantile(need, 0.99, method="higher"), worst)
        worst_values = float(rhats.max()), float(effective.min())
        judged.append(ParamDiagnostics(float(shortfall), name, *worst_values))
    return sorted(judged, reverse=True)


def _nuisance_params(model: Model) -> set[Param]:
    """The parameters that no decision rests on: those of the baseline, the season and the noise."""
    terms = [*model.terms_with("baseline").values(), *model.terms_with("season").values()]
    return {param for part in (model.likelihood, *terms) for param in params_of(part).values()}


def extremes(judged: list[ParamDiagnostics]) -> dict[str, float]:
    max_rhat = float(np.max([each.max_rhat for each in judged]))
    min_ess = float(np.min([each.min_ess for each in judged]))
    return {"max_rhat": max_rhat, "min_ess": min_ess}


def verdict(judged: list[ParamDiagnostics], diverging: Tensor | None, length: int) -> Diagnostics:
    """The diagnostics of the whole fit, with advice if it has not converged."""
    divergences = 0 if diverging is None else int(diverging.sum())
    clean = diverging is None or divergences <= _DIVERGENT_SHARE * diverging.numel()
    max_rhat, min_ess = extremes(judged).values()
    mixing = f"largest R-hat {max_rhat:.3f}, least ESS {min_ess:.0f}"
    message = f"{mixing} and {divergences} divergence(s) after {length} draws per chain"
    failed = [each for each in judged if each.shortfall > 1]
    if failed:
        worst, *others = failed
        figures = f"R-hat {worst.max_rhat:.3f}, ESS {worst.min_ess:.0f}"
        message += f". {worst.name!r} has not mixed ({figures})"
        if others:
            message += f", nor has {listing([each.name for each in others])}"
        message += ". Allow more draws, or use tighter priors"
    if not clean:
        message += ". Raise target_accept to avoid divergences"
    return Diagnostics(not failed and clean, message, length, min_ess, max_rhat, divergences)
