"""Pyro's stochastic variational inference on `model.pyro_model`."""

import math
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO, autoguide

from torchdemand.core import random
from torchdemand.data.panel import Panel
from torchdemand.errors import check_count
from torchdemand.inference.mcmc.recorder import MOST_JOINT_NUMBERS
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.inference.starts import starting_values
from torchdemand.modules.model import Model

_WINDOW = 100
_PLATEAUS = 4
_RANK = 15
_MOST_FULL_RANK = 100


def svi(
    model: Model,
    panel: Panel,
    progress: Progress,
    *,
    max_steps: int = 20_000,
    learning_rate: float = 0.02,
    particles: int = 8,
    draws: int = 1000,
) -> Result:
    """Fit a normal to the unconstrained posterior. Its intervals tend to be too narrow.

    The learning rate is cut to a third whenever a window of steps fails to improve on the last by
    one standard error. The fit has converged at the fourth such plateau.
    """
    for name, count in (("max_steps", max_steps), ("particles", particles), ("draws", draws)):
        check_count(name, count)
    start = {name: value[0] for name, value in starting_values(model, panel, 1, 0).items()}
    size = sum(value.numel() for value in start.values())
    low_rank = partial(autoguide.AutoLowRankMultivariateNormal, rank=_RANK)
    family = autoguide.AutoMultivariateNormal if size <= _MOST_FULL_RANK else low_rank
    progress.phase("svi", None)
    with pyro.get_param_store().scope():
        at_start = autoguide.init_to_value(values=start)
        guide = family(model.pyro_model, init_loc_fn=at_start, init_scale=0.02)
        with random.redirected():
            guide(panel)  # learn the sites' shapes before particles add an axis
        optimizer = pyro.optim.Adam({"lr": learning_rate, "betas": (0.9, 0.99)})  # type: ignore[attr-defined]
        elbo = Trace_ELBO(particles, max_plate_nesting=0, vectorize_particles=True)
        engine = SVI(model.pyro_model, guide, optimizer, elbo)
        weights = dict(guide.named_parameters())
        fresh: Any = ([], 0, math.inf, {}, {})
        losses, plateaus, previous, saved, optimizer_state = progress.resume(fresh)
        optimizer.set_state(optimizer_state)
        for name, value in saved.items():
            weights[name].data = value
        while plateaus < _PLATEAUS and len(losses) < max_steps:
            losses.append(engine.step(panel))
            if not math.isfinite(losses[-1]):
                raise ValueError(
                    f"The ELBO is not finite at step {len(losses)}. Lower learning_rate."
                )
            progress.step({"objective": losses[-1], "step_size": learning_rate / 3**plateaus})
            if len(losses) % _WINDOW == 0:
                window = np.array(losses[-_WINDOW:])
                if window.mean() > previous - np.diff(window).std() / math.sqrt(_WINDOW):
                    plateaus += 1
                    for each in optimizer.optim_objs.values():
                        each.param_groups[0]["lr"] = learning_rate / 3**plateaus
                previous = window.mean()
                values = {name: x.data for name, x in weights.items()}
                progress.checkpoint((losses, plateaus, previous, values, optimizer.get_state()))
        count = min(draws, max(MOST_JOINT_NUMBERS // size, 2))
        with torch.no_grad(), pyro.plate("draws", count):
            drawn = {name: x.expand(count, *x.shape) for name, x in start.items()}
            drawn |= guide(panel)  # which lacks the fixed parameters
    kept = [name for name in start if not model.params[name].auxiliary]
    result = {name: drawn[name].reshape(1, count, *start[name].shape) for name in kept}
    objective = float(np.mean(losses[-_WINDOW:]))
    progress.check({"objective": objective}, result)
    message = f"negative ELBO {objective:.6g} after {len(losses)} steps"
    converged = plateaus == _PLATEAUS
    message += "" if converged else ", and still falling. Raise max_steps"
    return Result(result, Diagnostics(converged, message, len(losses), objective=objective))
