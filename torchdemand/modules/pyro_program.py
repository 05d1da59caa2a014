"""A model as a Pyro program."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.distributions import Delta
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.replay_messenger import ReplayMessenger
from pyro.poutine.runtime import _PYRO_STACK, get_mask, get_plates
from torch import Tensor

from torchdemand.core.param import Param, substitute
from torchdemand.data.panel import Panel
from torchdemand.errors import listing, warn
from torchdemand.modules.predictor import Batch, has_own_density, log_calibration
from torchdemand.modules.pyro_names import site_name, storing_guide
from torchdemand.modules.target_draws import after_training, draw_paths, draw_target


def run_program(model: Any, rows: Panel | Batch) -> None:
    """Sample each parameter from its prior, and observe the target. `Predictive` draws it."""
    values: dict[Param, Tensor] = {}
    guide = storing_guide()
    with substitute(values):
        for name, param in model.params.items():
            if param.fixed:
                values[param] = param.domain.constrain(param.raw.detach())
                continue
            distribution: Any = param.distribution()
            batch_axes = len(param.shape) - len(distribution.event_shape)
            values[param] = pyro.sample(site_name(name, guide), distribution.to_event(batch_axes))
            if param.penalty is not None:
                pyro.factor(f"{name}.penalty", param.log_prior(values[param]))
        if model.calibrated_terms:
            pyro.factor("calibration", log_calibration(model))
        if get_mask() is False:  # no density counts, as under `Predictive`
            _predict(model, rows, values)
            return
        batch = model.prepare(rows)
        if has_own_density(model):
            pyro.factor("observed", model.log_likelihood(batch).sum((-2, -1)))
        else:
            model.likelihood.observe(model(batch), batch.target, batch.observed)


@torch.no_grad()
def _predict(model: Any, rows: Panel | Batch, sampled: dict[Param, Tensor]) -> None:
    """Record a draw of the target for each draw of the parameters."""
    shapes: list[Any] = [x.shape[: x.dim() - len(param.shape)] for param, x in sampled.items()]
    shapes += [(x.size, *[1] * (-x.dim - 1)) for x in get_plates() if x.dim is not None]
    shape = torch.broadcast_shapes(*shapes)
    count = shape.numel()
    values = {p: x.expand(shape + p.shape).reshape(count, *p.shape) for p, x in sampled.items()}
    free = {k: x for k, x in model.params.items() if not (x.fixed or x.auxiliary)}
    from_prior = {name: param for name, param in free.items() if not _is_given(name)}
    if 0 < len(from_prior) < len(free) and model.terms_with("process"):
        warn(
            f"{listing(from_prior)} are drawn from their priors, and so the moving baseline is "
            "too. To draw it given the training data, give every parameter."
        )
    training, (batch, periods, present) = _batches(model, rows)
    with substitute(values):
        if from_prior:
            _restate_priors(model, values, sampled, set(from_prior.values()))
        values |= draw_paths(model, training, count, seen=not from_prior)
        both = draw_target(model, batch, count)
    # A flat prior's "draws" are only its starting point.
    is_proper = all(param.prior is not None for param in from_prior.values())
    known = batch.usable[..., periods] & present & is_proper

    def log_likelihood() -> Tensor:
        with substitute(sampled):
            return model.log_likelihood(rows).sum((-2, -1))

    for name, drawn in zip(("observed", "observed_in_units"), both, strict=True):
        cells = drawn[..., periods].where(known, torch.nan)
        law = _Drawn(
            cells.reshape(shape + cells.shape[1:]), event_dim=cells.dim() - 1, validate_args=False
        )
        law.of_data = log_likelihood
        pyro.sample(name, law, obs=law.v, infer={"_deterministic": True})


class _Drawn(Delta):
    """A drawn target. Its density is the data's, which ArviZ reads from `Predictive`'s trace."""

    of_data: Callable[[], Tensor]

    def log_prob(self, x: Tensor) -> Tensor:
        return self.of_data()

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Drawn":
        expanded = super().expand(batch_shape, _Drawn.__new__(_Drawn))
        expanded.of_data = self.of_data
        return expanded


def _is_given(name: str) -> bool:
    """Whether a site takes its value from somewhere other than its prior."""
    return any(
        isinstance(each, GuideMessenger)
        or (isinstance(each, ConditionMessenger | DoMessenger) and name in each.data)
        or (isinstance(each, ReplayMessenger) and name in (each.trace or ()))
        for each in _PYRO_STACK
    )


def _restate_priors(
    model: Any, values: dict[Param, Tensor], sampled: dict[Param, Tensor], from_prior: set[Param]
) -> None:
    """Apply priors, such as one on ROI, that act through a factor, which sampling ignores."""
    restated = {param: value.clone() for param, value in values.items()}
    with substitute(restated):
        for term in model.calibrated_terms:
            term.restate_prior(model.training_what_if, restated)
    for param in from_prior:
        if not torch.equal(restated[param], values[param]):
            values[param] = restated[param]
            sampled[param].copy_(restated[param].view_as(sampled[param]))  # as the trace holds it


def _batches(model: Any, rows: Panel | Batch) -> tuple[Batch, tuple[Batch, slice, Tensor]]:
    """The training batch and `after_training`'s result, which are kept from draw to draw."""
    key, last = model._scratch.get("batch", (None, None))
    source = key[0] if rows is last else rows  # the panel that a batch was just prepared from

    def prepared() -> Any:
        training = model.prepare_uncached(model.panel)
        if isinstance(source, Panel) and source is not model.panel:
            return training, after_training(model, source), source
        batch = source if isinstance(source, Batch) else training
        return training, (batch, slice(None), batch.usable), source

    return model._scratch.keep("predictive", (id(source), model.device, model.dtype), prepared)[:2]
