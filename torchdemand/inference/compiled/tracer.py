"""Recording a posterior as a compiled program, or finding the reason why it stays in torch."""

import traceback
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.jit.compiled import as_array, enabled
from torchdemand.core.param import Param, substitute
from torchdemand.core.runtime import first_order, unvalidated
from torchdemand.inference.compiled.program import CompiledPosterior, Density, Likelihood, Media
from torchdemand.inference.compiled.tape.recording import Tape
from torchdemand.inference.compiled.tape.rules import Untraceable
from torchdemand.inference.fixed_priors import FixedPriors
from torchdemand.modules.media.calibration import log_evidence
from torchdemand.modules.media.compiled import SimpleChannels
from torchdemand.modules.media.response import NANOSECONDS
from torchdemand.modules.media.tracing import traced_media
from torchdemand.modules.model import Model
from torchdemand.modules.predictor import Batch

_LIBRARIES = {"torchdemand", "torch", "pyro", "numpy", "contextlib"}
_NANOSECONDS_PER_STEP = 2

ByParam = dict[Param, Tensor]


class Traceable(Protocol):
    """What the tracer needs of a `Target`, which documents these members."""

    model: Model
    batch: Batch
    dimension: int
    fixed_priors: FixedPriors | None
    compiled_media: str | None
    calibrated_terms: list[Any]

    def start(self) -> Tensor: ...
    def torch_value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]: ...
    def compile_obstacle(self) -> str | None: ...
    def exposure_weight(self, name: str) -> Tensor: ...
    def unconstrained(self, x: Tensor, exposure: Tensor | None = None) -> tuple[Tensor, Any]: ...
    def unpack(self, x: Tensor) -> tuple[ByParam, list[Tensor]]: ...
    def add_log_prior(self, total: Tensor, values: ByParam, pieces: list[Tensor]) -> Tensor: ...
    def record_likelihood(
        self, tape: Tape, values: ByParam, pieces: list[Tensor]
    ) -> Likelihood: ...


@first_order(False)  # terms would otherwise call compiled code of their own, which no tape sees
def trace(target: Traceable, *, check: bool) -> CompiledPosterior | str:
    """The program, or the reason why there is none. With `check`, it must agree with torch."""
    if not enabled():
        return "Numba is switched off"
    if obstacle := target.compile_obstacle():
        return obstacle
    try:
        program = _record(target)
    except Exception as error:  # a fault in the model itself comes up again in torch
        return _reason(target.model, error)
    return (check and _disagreement(target, program)) or program


@unvalidated()
def _record(target: Traceable) -> CompiledPosterior:
    model, name, tape = target.model, target.compiled_media, Tape(target.dimension)
    x = tape.inputs[None]
    inputs: Any = SimpleChannels.none()
    settings_at, weight = np.zeros((0, 0), np.uint64), np.zeros((0, 0))
    if name:
        with substitute(target.unpack(x)[0]):
            data = target.batch.terms[name]
            inputs, settings_at = traced_media(model.terms[name], data, tape.slots)
        weight = as_array(target.exposure_weight(name) * data.get("gain", 1.0))

    tape.begin_section()
    exposure = tape.placeholder(len(settings_at), len(weight))
    x, log_jacobian = target.unconstrained(x, exposure.mT[None])
    values, pieces = target.unpack(x)
    assert target.fixed_priors is not None
    with substitute(values):
        prior = target.add_log_prior(target.fixed_priors.value(x) + log_jacobian, values, pieces)
        for term in target.calibrated_terms:
            if name and term is model.terms[name]:
                prior = prior + log_evidence(term, model.training_what_if, exposure[None])
            else:
                prior = prior + term.log_calibration(model.training_what_if)
        prior_at = int(tape.slots(prior)[0])
        likelihood = target.record_likelihood(tape, values, pieces)

    params = model.params.values()
    values_at = np.zeros(0, np.uint64)
    if all(param in values for param in params):
        values_at = np.concatenate([tape.slots(values[param]).ravel() for param in params])
    media = Media(inputs, settings_at, weight, tape.slots(exposure))
    runs = tape.finished()
    time = NANOSECONDS * inputs.spend.padded.size + _NANOSECONDS_PER_STEP * runs.steps()
    density = Density(runs, prior_at, media, likelihood, values_at)
    return CompiledPosterior(density, time + likelihood.nanoseconds)


def _disagreement(target: Traceable, program: CompiledPosterior) -> str | None:
    """A user's part could read its parameters in a way that the tape does not see."""
    x = target.start()
    x = x + 0.1 * torch.arange(1, target.dimension + 1, device=x.device).to(x).sin()
    rounding = max(torch.finfo(x.dtype).eps ** 0.75, 1e-8)
    for ours, exact in zip(program.value_and_grad(x), target.torch_value_and_grad(x), strict=True):
        if not exact.isfinite().all():
            return "the log density or its gradient is not finite near the starting values"
        if not (ours - exact).abs().max() <= rounding * (1 + exact.abs().max()):
            return (
                "its gradient differed from torch's at a test point. A part of your own may "
                "compute outside torch's operations"
            )
    return None


def _reason(model: Model, error: Exception) -> str:
    """Names the innermost part that was running, the operation, and the user's line."""
    part, line = "the model", ""
    names = _part_names(model)
    for frame, number in traceback.walk_tb(error.__traceback__):
        part = names.get(id(frame.f_locals.get("self")), part)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            line = f" ({Path(frame.f_code.co_filename).name}, line {number})"
    if isinstance(error, Untraceable):
        return f"{part} needs torch for {error}{line}"
    text = str(error).partition("\n")[0].rstrip(".")
    return f"recording {part}{line} raised {type(error).__name__}: {text}"


def _part_names(model: Model) -> dict[int, str]:
    """What a message calls each of the model's modules, by its id."""
    names: dict[int, str] = {}
    owners = {f"term {name!r}": term for name, term in model.terms.items()}
    for label, owner in (owners | {"the likelihood": model.likelihood}).items():
        names |= {id(each): f"{type(each).__name__} in {label}" for each in owner.modules()}
        names[id(owner)] = label
    for name, param in model.params.items():
        if param.prior is not None:
            label = f"the prior {type(param.prior).__name__} of {name!r}"
            names[id(param)] = names[id(param.prior)] = label
    return names
