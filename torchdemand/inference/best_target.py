"""Choosing the form of the posterior that HMC and the search for a start work on."""

from typing import Any

from torchdemand.core.param import SERIES, traced
from torchdemand.data.panel import Panel
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.collapse.target import CollapsedTarget
from torchdemand.inference.moving.surrogate import SurrogateTarget
from torchdemand.inference.moving.target import MovingTarget
from torchdemand.inference.target import Target, Values
from torchdemand.modules.baseline.protocol import state_space_baselines
from torchdemand.modules.likelihoods.base import Gaussian
from torchdemand.modules.model import Model
from torchdemand.modules.predictor import Batch
from torchdemand.modules.term import LinearTerm

_MOST_TAPED_CELLS = 20_000  # beyond that torch is as fast, since its overhead no longer dominates


def best_target(
    model: Model,
    panel: Panel | Batch,
    *,
    held: Values | None = None,
    signed: bool = True,
    training: bool = False,
) -> Target:
    """The posterior with as much integrated out as the model allows.

    With `signed` false, terms that have signed coefficients are not collapsed. `training` is as
    for `Anatomy`.
    """
    anatomy = Anatomy(model, panel, training=training)
    for baseline in state_space_baselines(model).values():
        return (SurrogateTarget if baseline.samples_path else MovingTarget)(anatomy, panel, held)
    linear = {name: term for name, term in anatomy.terms.items() if isinstance(term, LinearTerm)}
    errors = _errors_obstacle(anatomy)
    obstacles = {name: errors or _term_obstacle(anatomy, name) for name in linear}
    collapsed = {
        name: term
        for name, term in linear.items()
        if not obstacles[name] and (signed or term.coefficient.signs is None)
    }
    if collapsed:
        target: Target = CollapsedTarget(anatomy, collapsed, held)
    else:
        is_small = anatomy.batch.target.numel() <= _MOST_TAPED_CELLS
        target = Target(model, panel, held=held, compiles=is_small and not training)
    target.collapse_obstacles = list(dict.fromkeys(filter(None, obstacles.values())))
    return target


def _errors_obstacle(anatomy: Anatomy) -> str | None:
    likelihood: Any = anatomy.model.likelihood
    if obstacle := anatomy.errors_obstacle(Gaussian):
        return obstacle
    by_period = traced(likelihood.spread)[0].shape[-1:] != (1,)
    return f"the noise of {type(likelihood).__name__} varies over time" if by_period else None


def _term_obstacle(anatomy: Anatomy, name: str) -> str | None:
    if obstacle := anatomy.linear_obstacle(name):
        return obstacle
    param = anatomy.model.terms[name].coefficient
    # A calibration reads the coefficients, and only signed ones are functions of x.
    if param in anatomy.calibrated and (param.signs is None or not param.signs.all()):
        return f"a calibration reads coefficients of term {name!r} that have no sign"
    if len(param.shape) > 1 and SERIES not in param.dims:
        return f"term {name!r} pools by item"
    return None
