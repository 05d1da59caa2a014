"""Setting the scales of a whitened baseline before a fit, by stochastic EM.

Each round draws the other terms by a few Gibbs sweeps. The baseline then maximises the density of
their residuals.
"""

import torch

from torchdemand.core import random
from torchdemand.core.param import params_of
from torchdemand.data.panel import Panel
from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.progress import Progress
from torchdemand.inference.target import Values
from torchdemand.modules.baseline.protocol import whitened_baselines
from torchdemand.modules.model import Model

_ROUNDS, _CENSORED_ROUNDS, _SWEEPS, _CHAINS = 3, 6, 15, 4
_STEPS = 12  # of the optimiser, in each round


@torch.no_grad()
def untuned_baselines(model: Model) -> list[str]:
    """The whitened baselines whose scales are all still at their starting values."""
    scales = {name: params_of(model.terms[name]).values() for name in whitened_baselines(model)}
    return [
        name
        for name, params in scales.items()
        if all(torch.allclose(param(), param.start, 1e-4) for param in params if param.fixed)
    ]


@torch.no_grad()
def tune_baseline(model: Model, panel: Panel, progress: Progress) -> None:
    for name, baseline in whitened_baselines(model).items():
        if any(param.penalty is not None for param in model.params.values()):
            raise ValueError(
                f"A {type(baseline).__name__} needs priors, not penalties. Use a MovingBaseline."
            )
        batch, values = model.prepare(panel), Values()
        data, observed = batch.terms[name], batch.observed
        is_censored = baseline.reset_scales(data, observed)  # and so demand is drawn
        rounds = _CENSORED_ROUNDS if is_censored else _ROUNDS
        progress.phase("baseline", rounds)
        for index in range(1, rounds + 1):
            kernel = Gibbs(model, _CHAINS)
            kernel.start(panel, _SWEEPS)
            kernel.continue_from(values)
            for _ in range(_SWEEPS):
                kernel.advance()
            with model.using(values := kernel.values()), random.redirected(is_censored):
                rest = model.without_baseline(batch).expand(_CHAINS, -1, -1)
                baseline.update_scales(data, rest, batch.target, observed, _STEPS, index == rounds)
            progress.step({})
