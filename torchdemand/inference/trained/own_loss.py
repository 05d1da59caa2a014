"""The density exp(-loss), for a model or a likelihood that overrides `loss`."""

import torch
from torch import Tensor

from torchdemand.core.overrides import overrides
from torchdemand.core.runtime import first_order
from torchdemand.data.panel import Panel
from torchdemand.inference.target import Target, Values
from torchdemand.modules import Likelihood, Model
from torchdemand.modules.predictor import Batch, log_calibration


def has_own_loss(model: Model) -> bool:
    return overrides(model, Model, "loss") or overrides(model.likelihood, Likelihood, "loss")


class OwnLossTarget(Target):
    """`base`, which must collapse no coefficients, less what the loss adds to the built-in one.

    Such a loss has no axis for chains and may read `model.parameters()`, so the model's own values
    are overwritten with each chain's in turn.
    """

    def __init__(self, base: Target) -> None:
        super().__init__(base.model, base.model.panel)
        self.base, self.reach = base, base.reach
        self.dimension, self.unsearched = base.dimension, base.unsearched
        self.moved = {name: param for name, param in self.params.items() if not param.fixed}
        for param in self.params.values():
            param.raw.requires_grad_(not param.fixed)
        self.rows: Panel | Batch = self.batch
        try:
            self.model.loss(self.batch)
        except (AttributeError, TypeError):  # it was written for a panel
            self.rows = self.model.panel

    def values(self, x: Tensor, *, draw: bool = True) -> Values:
        return self.base.values(x, draw=draw)

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        density, grad = self.base.value_and_grad(x)
        with torch.enable_grad(), first_order(False):
            values = Target.values(self.base, leaf := x.detach().requires_grad_())
            raws = [param.domain.unconstrain(values[name]) for name, param in self.moved.items()]
            added, *slopes = map(torch.stack, zip(*map(self._added, *raws), strict=True))
            (slope,) = torch.autograd.grad(raws, leaf, slopes)
        return density - added, grad - slope

    def _added(self, *values: Tensor) -> tuple[Tensor, ...]:
        """The difference between the two losses at these raw values, and its gradients."""
        model, params = self.model, self.moved.values()
        with torch.no_grad():
            for param, value in zip(params, values, strict=True):
                param.raw.copy_(value)
        priors = sum(p.log_prior(p()) for p in self.params.values() if p.prior is not None)
        joint = model.log_likelihood(self.batch).sum() + priors + log_calibration(model)
        added = (model.loss(self.rows) + joint).reshape(())
        raws = [param.raw for param in params]
        return added.detach(), *torch.autograd.grad(added, raws, materialize_grads=True)
