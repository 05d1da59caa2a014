"""The compiled leapfrog integrator, and the gradient that it follows.

A gradient goes through four stages, and then back through them:

1. The tape's first section computes the settings of the built-in media's adstock and saturation.
2. Those give the media's features and exposures.
3. The tape's second section computes the priors, and the inputs of the likelihood.
4. The likelihood gives its log density.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.jit.algebra import copy, dot, gather, scatter
from torchdemand.core.jit.compiled import (
    as_array,
    by_type,
    compiled_no_allocation,
    no_allocation,
    span,
)
from torchdemand.core.jit.threaded import run_in_threads
from torchdemand.inference.collapse.likelihood import CollapsedLikelihood, collapsed_log_density
from torchdemand.inference.compiled.tape import interpreter
from torchdemand.inference.compiled.tape.interpreter import Replay, Runs
from torchdemand.inference.hmc.metric import Metric
from torchdemand.inference.moving.likelihood import FilteredLikelihood, filtered_log_density
from torchdemand.modules.media.compiled import KEPT, feature, feature_backward


class TapedLikelihood(NamedTuple):
    """A likelihood that the tape computes whole."""

    density_at: int
    nanoseconds: int = 0

    def workspace(self, channels: int) -> tuple[np.ndarray, Any]:
        return np.empty((0, 0, 0)), 0


@no_allocation
def _taped_log_density(
    likelihood: TapedLikelihood, run: Replay, features: np.ndarray, scratch: Any
) -> float:
    run.d_slots[likelihood.density_at] += 1
    return run.slots[likelihood.density_at]


#: Each has `nanoseconds`, and a `workspace` that gives the arrays `features` and `scratch`.
Likelihood = TapedLikelihood | CollapsedLikelihood | FilteredLikelihood
#: The log density. It adds its gradient to `d_slots`, and replaces `features` by theirs.
_log_likelihood = by_type(
    {
        TapedLikelihood: _taped_log_density,
        CollapsedLikelihood: collapsed_log_density,
        FilteredLikelihood: filtered_log_density,
    }
)


class Media(NamedTuple):
    """The channels that have compiled features. An exposure is a weighted sum of a feature."""

    inputs: Any  # `SimpleChannels` or `GeneralChannels`
    settings_at: np.ndarray  # [channel, setting]
    exposure_weight: np.ndarray  # [series, period], with no series if no exposure is needed
    exposure_at: np.ndarray  # [channel, series]


class Density(NamedTuple):
    """A log posterior. Here and below, a name that ends in `_at` holds slots of the tape."""

    tape: Runs
    prior_at: int
    media: Media
    likelihood: Likelihood
    values_at: np.ndarray  # every parameter's elements, or none if the tape lacks some


class _Workspace(NamedTuple):
    slots: np.ndarray
    d_slots: np.ndarray
    settings: np.ndarray  # [channel + 1, setting]; the last row is for a gradient
    slopes: np.ndarray  # [channel + 1, KEPT, position]; the last is scratch
    features: np.ndarray  # [feature, series, period], the media's first
    scratch: Any  # the likelihood's


class CompiledPosterior:
    """Runs a `Density`, with a share of the chains on each thread."""

    def __init__(self, density: Density, nanoseconds: int) -> None:
        self.density = density
        #: About what one chain's gradient takes.
        self.nanoseconds = nanoseconds
        self._idle: list[_Workspace] = []

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient."""
        density, grad, _ = self._evaluate(x, True, 0)
        return torch.from_numpy(density), torch.from_numpy(grad).to(x.dtype)

    def values(self, x: Tensor) -> Tensor:
        """The parameters' elements side by side, `[chain, element]`."""
        # A sampled path is in a third section of the tape, which only the likelihood replays.
        has_path = len(self.density.tape.sections) > 3
        values = self._evaluate(x, has_path, len(self.density.values_at))[2]
        return torch.from_numpy(values).to(x.dtype)

    def leapfrog(
        self, metric: Metric, x: Tensor, grad: Tensor, momentum: Tensor, step: Tensor, steps: int
    ) -> tuple[Tensor, ...]:
        """The position, its log density and gradient, and the momentum, after some steps."""
        state = np.stack([as_array(each) for each in (x, grad, momentum)])
        density = np.empty(len(x))
        arguments = *map(as_array, (metric.dense, metric.diagonal, step)), steps, state, density
        run_in_threads(self.run, len(x), len(x) * steps * self.nanoseconds, *arguments)
        x, grad, momentum = torch.from_numpy(state).to(x.dtype)
        return x, torch.from_numpy(density), grad, momentum

    def run(self, start: int, stop: int, *arguments: Any) -> None:
        """Move some chains in place. The arguments are `_leapfrog`'s `dense` to `density`."""
        self._run(start, stop, *arguments, True, np.empty((stop, 0)))

    def _evaluate(self, x: Tensor, with_gradient: bool, count: int) -> tuple[np.ndarray, ...]:
        """One step under an empty metric moves nothing, and needs no second compiled function."""
        state, density = np.zeros((3, *x.shape)), np.empty(len(x))
        state[0], values = as_array(x), np.empty((len(x), count))
        standing_still = np.zeros((0, 0)), np.zeros(0), np.zeros((len(x), 1)), 1
        arguments = *standing_still, state, density, with_gradient, values
        run_in_threads(self._run, len(x), len(x) * self.nanoseconds, *arguments)
        return density, state[1], values

    def _run(self, start: int, stop: int, *arguments: Any) -> None:
        try:
            work = self._idle.pop()
        except IndexError:
            work = self._workspace()
        _leapfrog(start, stop, self.density, work, *arguments)
        self._idle.append(work)

    def _workspace(self) -> _Workspace:
        slots, media = self.density.tape.slots, self.density.media
        channels, length = media.inputs.spend.padded.shape
        return _Workspace(
            slots.copy(),
            np.zeros(len(slots)),
            np.empty((channels + 1, media.settings_at.shape[1])),
            np.empty((channels + 1, KEPT, length)),
            *self.density.likelihood.workspace(channels),
        )


@compiled_no_allocation
def _leapfrog(
    start: int,
    stop: int,
    posterior: Density,
    work: _Workspace,
    dense: np.ndarray,  # the `Metric`'s two parts
    diagonal: np.ndarray,
    step: np.ndarray,  # [chain, 1]
    steps: int,
    state: np.ndarray,  # [3, chain, dimension]: position, gradient and momentum
    density: np.ndarray,  # [chain]
    with_gradient: bool,
    values: np.ndarray,  # [chain, element or none], filled at the end
) -> None:
    tape, slots, d_slots = run = Replay(posterior.tape, work.slots, work.d_slots)
    for chain in range(start, stop):
        x, grad, momentum, size = state[0, chain], state[1, chain], state[2, chain], step[chain, 0]
        for index in range(steps):
            _kick(dense, diagonal, grad, size if index else 0.5 * size, momentum)
            _drift(dense, diagonal, momentum, size, x)
            copy(x, slots)
            interpreter.replay(tape, np.int64(0), slots)
            _media_features(posterior.media, work)
            interpreter.replay(tape, np.int64(1), slots)
            if with_gradient:
                interpreter.clear(tape, d_slots)
                d_slots[posterior.prior_at] = 1
                density[chain] = slots[posterior.prior_at] + _log_likelihood(
                    posterior.likelihood, run, work.features, work.scratch
                )
                interpreter.replay_backward(tape, np.int64(1), slots, d_slots)
                _media_backward(posterior.media, work)
                interpreter.replay_backward(tape, np.int64(0), slots, d_slots)
                copy(d_slots[: len(x)], grad)
        _kick(dense, diagonal, grad, 0.5 * size, momentum)
        gather(slots, posterior.values_at[: values.shape[1]], values[chain])


@no_allocation
def _kick(
    dense: np.ndarray, diagonal: np.ndarray, grad: np.ndarray, size: float, momentum: np.ndarray
) -> None:
    for i in range(len(dense)):
        weight = size * grad[i]
        for j in range(len(dense)):
            momentum[j] += weight * dense[i, j]
    slope, others = grad[len(dense) :], momentum[len(dense) :]
    for i in span(0, len(diagonal)):
        others[i] += size * slope[i] * diagonal[i]


@no_allocation
def _drift(
    dense: np.ndarray, diagonal: np.ndarray, momentum: np.ndarray, size: float, x: np.ndarray
) -> None:
    for i in range(len(dense)):
        x[i] += size * dot(dense[i], momentum)
    position, others = x[len(dense) :], momentum[len(dense) :]
    for i in span(0, len(diagonal)):
        position[i] += size * others[i] * diagonal[i]


@no_allocation
def _media_features(media: Media, work: _Workspace) -> None:
    for c in range(len(media.settings_at)):
        settings, out = work.settings[c], work.features[c]
        gather(work.slots, media.settings_at[c], settings)
        feature(media.inputs, c, settings, work.slopes[-1, 0], work.slopes[c], out)
        for s in range(len(media.exposure_weight)):
            work.slots[media.exposure_at[c, s]] = dot(out[s], media.exposure_weight[s])


@no_allocation
def _media_backward(media: Media, work: _Workspace) -> None:
    d_settings, scratch = work.settings[-1], work.slopes[-1, 0]
    for c in range(len(media.settings_at)):
        d_feature = work.features[c]
        for s in range(len(media.exposure_weight)):
            d_exposure = work.d_slots[media.exposure_at[c, s]]
            for t in span(0, d_feature.shape[1]):
                d_feature[s, t] += d_exposure * media.exposure_weight[s, t]
        feature_backward(
            media.inputs, c, work.settings[c], work.slopes[c], d_feature, scratch, d_settings
        )
        scatter(d_settings, media.settings_at[c], work.d_slots)
