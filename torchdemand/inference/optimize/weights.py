"""Point estimates for the weights of `torch.nn` layers, which have no prior to sample under."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdemand.core import random
from torchdemand.core.component import copy_of
from torchdemand.core.param import undeclared_weights
from torchdemand.data.panel import Panel
from torchdemand.inference.best_target import best_target
from torchdemand.inference.optimize.mode import learned_scales
from torchdemand.inference.progress import Progress
from torchdemand.inference.starts import starting_values
from torchdemand.inference.target import Target
from torchdemand.modules.model import Model

_HELD_OUT = 5  # one period in this many
_RATE = 0.02
_CHECK_EVERY = 10
_PATIENCE = 300
_MOST_STEPS = 3000


@contextmanager
def frozen(model: Model) -> Iterator[None]:
    """Within the block, the weights are constants to every engine."""
    weights = undeclared_weights(model).values()
    for weight in weights:
        weight.requires_grad_(False)
    try:
        yield
    finally:
        for weight in weights:
            weight.requires_grad_(True)


def estimate_weights(model: Model, panel: Panel, progress: Progress) -> None:
    """Train the weights by Adam, with the declared parameters free to adapt, in float64.

    A network would go on to fit the noise, so the step that best predicts some held-out periods
    is kept.
    """
    progress.phase("weights", None)
    trained = progress.stage(partial(_train, copy_of(model).double(), panel, progress))
    model.load_state_dict(trained)


def _train(model: Model, panel: Panel, progress: Progress) -> dict[str, Tensor]:
    for param in model.params.values():
        param.penalty = None
    with frozen(model):
        start = starting_values(model, panel, 1, 0)
    held = {name: start[name] for name in learned_scales(model)}
    whole, weights = model.prepare(panel), list(undeclared_weights(model).values())
    kept = random.randperm(panel.shape[1], device=model.device) % _HELD_OUT > 0
    training = replace(whole, observed=whole.observed & kept, target=whole.target * kept)
    testing = replace(whole, observed=whole.observed & ~kept, target=whole.target * ~kept)
    target = best_target(model, training, held=held, training=True)
    x = target.position(start).requires_grad_()
    gradients = torch.autograd.grad(target.log_density(x).sum(), weights, allow_unused=True)
    if any(gradient is None for gradient in gradients):
        # The collapsed target treats the weights of a likelihood or a prior as constants.
        target = Target(model, training, held=held)
        x = target.position(start).requires_grad_()

    in_forward, in_training = _random_contexts(model, lambda: target.log_density(x).sum())
    optimizer = torch.optim.Adam([x, *weights], _RATE)
    least, best_step, best = torch.inf, 0, dict[str, Tensor]()
    with in_training():
        for step in range(_MOST_STEPS):
            if step % _CHECK_EVERY == 0:
                with torch.no_grad(), model.eval().using(target.values(x, draw=False)):
                    loss = -float(model.log_likelihood(testing).sum())
                if loss < least or not best:
                    least, best_step = loss, step
                    best = {name: value.clone() for name, value in model.state_dict().items()}
            if step - best_step >= _PATIENCE:
                break
            optimizer.zero_grad()
            model.train()
            with in_forward():
                objective = -target.log_density(x).sum()
            objective.backward()
            optimizer.step()
            progress.step({"weights_objective": objective.detach(), "weights_held_out": loss})
    return best


def _random_contexts(model: Model, density: Callable[[], Tensor]) -> tuple[Any, Any]:
    """The contexts for a forward pass and for all of training that seed layers such as dropout."""
    recurrent = [each for each in model.modules() if isinstance(each, nn.RNNBase)]
    if model.device.type != "cpu" and any(each.dropout for each in recurrent):
        return nullcontext, random.shared  # cuDNN seeds its dropout from the default generator
    start, buffers = random.get_state(model.device), [(x, x.clone()) for x in model.buffers()]

    def has_drawn() -> bool:
        now = random.get_state(model.device)
        random.set_state(start, model.device)
        pairs: Any = zip(start, now, strict=True)
        return any(a.ne(b).any() for a, b in pairs if a is not None)

    with random.redirected():
        model.eval()
        density()
        in_eval = has_drawn()
        model.train()
        value = density()
        in_forward = has_drawn()
        value.backward()
        in_backward = has_drawn()
    for buffer, before in buffers:  # such as a batch norm's running means
        if not torch.allclose(buffer, before, 0, 0, equal_nan=True):
            buffer.copy_(before)
    # Such code repeats its draws by resetting torch's generators, as activation checkpointing does.
    if in_eval or in_backward:
        return nullcontext, random.shared
    return random.redirected if in_forward else nullcontext, nullcontext
