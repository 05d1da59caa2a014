"""Draws from the prior."""

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.param import Param, substitute
from torchdemand.data.panel import Panel
from torchdemand.errors import check_count
from torchdemand.inference.mcmc.recorder import MOST_JOINT_NUMBERS
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.modules.model import Model


@torch.no_grad()
@random.redirected()
def prior_draws(model: Model, count: int, *, auxiliary: bool = False) -> dict[str, Tensor]:
    """Independent draws of every parameter, `[count, *shape]`, or fewer if they are huge."""
    params = model.params
    count = min(count, max(MOST_JOINT_NUMBERS // sum(p.shape.numel() for p in params.values()), 2))
    values: dict[Param, Tensor] = {}
    with substitute(values):
        for name, param in params.items():
            if param.fixed:
                value = param.domain.constrain(param.raw.detach().clone())
                values[param] = value.expand(count, *param.shape)
                continue
            if param.prior is None:
                raise ValueError(f"Parameter {name!r} has no prior to draw from.")
            prior = param.distribution()
            # A prior whose hyperparameters were drawn already has the axis of draws.
            batched = len(prior.batch_shape + prior.event_shape) > len(param.shape)
            values[param] = prior.sample(() if batched else (count,))
    for term in model.calibrated_terms:
        term.restate_prior(model.training_what_if, values)
    return {
        name: values[param] for name, param in params.items() if auxiliary or not param.auxiliary
    }


def sample_prior(model: Model, panel: Panel, progress: Progress, *, draws: int = 1000) -> Result:
    """The prior as a fit, so that any analysis shows what is assumed before the data."""
    values = {
        name: value[None] for name, value in prior_draws(model, check_count("draws", draws)).items()
    }
    progress.check({}, values)
    return Result(values, Diagnostics(True, f"{draws} independent draws from the prior", draws))
