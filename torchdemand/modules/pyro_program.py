"""A model as a Pyro program."""

from typing import Any

import pyro
from torch import Tensor

from torchdemand.core.param import Param, substitute
from torchdemand.modules.minibatch import log_calibration
from torchdemand.modules.predictor import Batch, has_own_density


def run_program(model: Any, batch: Batch) -> None:
    """Sample each parameter from its prior, and observe the batch's target."""
    values: dict[Param, Tensor] = {}
    with substitute(values):
        for name, param in model.params.items():
            if param.fixed:
                values[param] = param.domain.constrain(param.raw.detach())
                continue
            distribution: Any = param.distribution()
            batch_axes = len(param.shape) - len(distribution.event_shape)
            values[param] = pyro.sample(name, distribution.to_event(batch_axes))
            if param.penalty is not None:
                pyro.factor(f"{name}.penalty", param.log_prior(values[param]))
        if model.calibrated_terms:
            pyro.factor("calibration", log_calibration(model))
        if has_own_density(model):
            pyro.factor("observed", model.log_likelihood(batch).sum((-2, -1)))
        else:
            model.likelihood.observe(model(batch), batch.target, batch.observed)
