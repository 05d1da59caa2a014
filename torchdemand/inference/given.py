"""Draws from the user's own Pyro run, as a result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.domain import Box
from torchdemand.core.param import Param
from torchdemand.errors import listing
from torchdemand.inference.mcmc.convergence import extremes, judge
from torchdemand.inference.mcmc.diagnostics import rhat_and_ess
from torchdemand.inference.mcmc.sampling import Stopping
from torchdemand.inference.optimize.mode import as_one_draw
from torchdemand.inference.result import CAVEATS, JUDGED, Diagnostics, Result
from torchdemand.inference.stores.engine import untuned_baselines
from torchdemand.inference.target import Values
from torchdemand.modules.model import Model

_LEAST_DRAWS = 50  # with fewer, neither an interval's ends nor one chain's R-hat mean much
_STUCK_RHAT = 1.1


@torch.no_grad()
def given_result(model: Model, samples: Mapping[str, Any]) -> Result:
    """Check the draws of `model.pyro_model`'s sites, and judge them as far as they allow."""
    draws, params = _by_chain(model, samples), model.params
    still = [name for name, x in draws.items() if (x == x[0, 0]).all()]
    is_point, count = len(still) == len(draws), next(iter(draws.values())).shape[:2]
    caveats = [
        f"The scales of term {name!r} are at their starting values, which Pyro does not move, so "
        "the intervals may be too wide or too narrow. Set them before you sample, by "
        "td.fit(model, panel) or by training on model.loss"
        for name in untuned_baselines(model)
    ]
    fixed = {name: p().expand(*count, *p.shape).clone() for name, p in params.items() if p.fixed}
    draws = {name: (draws | fixed)[name] for name, p in params.items() if not p.auxiliary}
    if is_point:
        message = "the given draws are all the same, so this is a point estimate, and unchecked"
        point = as_one_draw(model, {name: x[0, 0] for name, x in draws.items()})
        return Result(
            point, Diagnostics(False, ". ".join([message, *caveats]), 0), details={CAVEATS: caveats}
        )
    if still:
        caveats += [
            f"The draws of {listing(still)} are all the same, so intervals omit their uncertainty"
        ]
    if count.numel() < _LEAST_DRAWS:
        caveats += [f"{count.numel()} draws are too few for intervals"]
    rhat, ess = {}, {}
    for name, x in draws.items():
        trace = x.reshape(*count, -1)[..., params[name].entries].cpu().numpy()
        rhat[name], ess[name] = map(torch.from_numpy, rhat_and_ess(trace))
    moving = {name: x for name, x in rhat.items() if name not in still}
    diagnostics, judged = _verdict(model, moving, ess, *count)
    diagnostics = replace(diagnostics, message=". ".join([diagnostics.message, *caveats]))
    return Result(draws, diagnostics, rhat, ess, details={CAVEATS: caveats, JUDGED: judged})


def _verdict(
    model: Model, rhat: Values, ess: Values, chains: int, length: int
) -> tuple[Diagnostics, bool]:
    """The diagnostics, and whether they decide. One chain can fail, but cannot pass."""
    if length < 4:
        return Diagnostics(False, "the given draws are too few to check", length), False
    judged = judge(model, rhat, ess, Stopping.min_ess, Stopping.max_rhat)
    max_rhat, min_ess = extremes(judged).values()
    message = (
        f"{chains} given chain(s) of {length} draws, with largest R-hat {max_rhat:.3f} and least "
        f"ESS {min_ess:.0f}. Divergences were not checked"
    )
    decides = chains > 1 or (length >= _LEAST_DRAWS and max_rhat > _STUCK_RHAT)
    failed = [each.name for each in judged if each.shortfall > 1]
    if not decides:
        message += (
            ", nor was convergence: a guide's draws pass these tests however poor the guide is. "
            "From MCMC, give several chains, with group_by_chain=True"
        )
    elif failed:
        message += f". The draws of {listing(failed)} have not mixed"
    return Diagnostics(decides and not failed, message, length, min_ess, max_rhat), decides


def _by_chain(model: Model, samples: Mapping[str, Any]) -> Values:
    """Each free parameter's draws, `[chain, draw, *shape]`, in the model's dtype and device."""
    if not isinstance(samples, Mapping):
        raise TypeError(
            "samples must be a dict of tensors by site, as from mcmc.get_samples(), not a "
            f"{type(samples).__name__}."
        )
    free = {name: p for name, p in model.params.items() if not (p.fixed or p.auxiliary)}
    if missing := [name for name in free if name not in samples]:
        raise ValueError(
            f"The samples lack the site(s) {listing(missing)}. Give those of this model's "
            "pyro_model, from mcmc.get_samples() or Predictive(model.pyro_model, guide=guide)."
        )
    draws = {name: _site(name, param, samples[name]) for name, param in free.items()}
    first = next(iter(draws))
    for name, x in draws.items():
        if x.shape[:2] != draws[first].shape[:2]:
            counts = ("{} chain(s) of {}".format(*draws[each].shape) for each in (name, first))
            raise ValueError(
                f"Site {name!r} has {next(counts)} draws of shape {tuple(free[name].shape)}, but "
                f"{first!r} has {next(counts)}."
            )
    return draws


def _site(name: str, param: Param, given: Any) -> Tensor:
    try:
        value = torch.as_tensor(given).detach().to(param.raw, copy=True)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"Site {name!r} must be a tensor, not a {type(given).__name__}.") from error
    # Predictive pads sites with axes of length one.
    axes, own = ([n for n in shape if n != 1] for shape in (value.shape, param.shape))
    leading = len(axes) - len(own)
    if not 0 <= leading <= 2 or axes[leading:] != own or not value.numel():
        raise ValueError(
            f"Site {name!r} has shape {tuple(value.shape)}. It needs an axis of draws, or of "
            f"chains and draws, and then {tuple(param.shape)}."
        )
    value = value.reshape(*[1, 1, *axes[:leading]][-2:], *param.shape)
    if not value.isfinite().all():
        raise ValueError(f"Site {name!r} has values that are not finite: the run diverged.")
    if isinstance(param.domain, Box):
        inside = (value >= param.domain.lower) & (value <= param.domain.upper)
    else:
        inside = param.distribution().support.check(value)  # type: ignore[union-attr]
    if not inside.all():
        raise ValueError(
            f"Site {name!r} has values that its prior rules out. Give the values that pyro_model "
            "samples: not unconstrained ones, nor those of fit.draws(), which are in your units."
        )
    return param.unwrapped(value)
