"""Draws from the prior."""

import torch
from torch import Tensor

from torchdemand.core.param import Param, substitute
from torchdemand.data.panel import Panel
from torchdemand.errors import check_count
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.modules.model import Model


@torch.no_grad()
def prior_draws(model: Model, count: int) -> dict[str, Tensor]:
    """Independent draws of every parameter, `[count, *shape]`."""
    params = model.params
    values: dict[Param, Tensor] = {}
    with substitute(values):
        for name, param in params.items():
            if param.prior is None:
                raise ValueError(f"Parameter {name!r} has no prior to draw from.")
            law = param.distribution()
            values[param] = law.sample(() if len(law.batch_shape) > len(param.shape) else (count,))
    return {name: values[param] for name, param in params.items()}


def sample_prior(model: Model, panel: Panel, progress: Progress, *, draws: int = 1000) -> Result:
    """The prior as a fit, so that any analysis shows what is assumed before the data."""
    values = {
        name: value[None] for name, value in prior_draws(model, check_count("draws", draws)).items()
    }
    progress.check({}, values)
    return Result(values, Diagnostics(True, f"{draws} independent draws from the prior", draws))
