"""Means, quantiles and draws of a distribution that may have only `log_prob` and `sample`.

A thousand samples for each cell would be slow, and their noise would swamp the differences that
ROI and plans rest on. So a statistic is sampled at a few values of the predictor, the *knots*, all
from one seed, and interpolated. For a location or scale family, interpolation adds no error.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import params_of
from torchdemand.core.runtime import ThreadValue, assigned, seeded, unvalidated

_AS_DRAWS = ThreadValue(False)
_KNOTS = 65
_MOMENT_STEP = 4  # a moment takes every fourth knot, since close ones would make its slope noisy
_SAMPLES = 2**21  # at one knot, for all the draws and series that the distribution varies by
_LEAST, _MOST = 2**8, 2**16  # for each of them
_MOST_TABLES = 2000


@contextmanager
def as_draws(random: bool = True) -> Iterator[None]:
    """Declare that the block's probabilities are random, so that a sample serves as a quantile."""
    with assigned(_AS_DRAWS, random):
        yield


def known(law: Any, name: str, *arguments: Any) -> Any:
    """A distribution's attribute, or its method's result. None if it does not have it."""
    try:
        member = getattr(law, name)
        return member(*arguments) if arguments else member
    except (NotImplementedError, AttributeError):
        return None


def outcomes(law: Any) -> Tensor:
    """`[sample, ...]`: evenly spaced quantiles if the distribution has them, or else samples."""
    one = law.sample()
    count = min(max(_SAMPLES // max(one.numel(), 1), _LEAST), _MOST)
    if one.is_floating_point():
        middles = (torch.arange(count, dtype=one.dtype, device=one.device) + 0.5) / count
        if (even := known(law, "icdf", middles.reshape(-1, *[1] * one.dim()))) is not None:
            return even
    return law.sample(torch.Size([count]))


def is_discrete(law: Any) -> bool:
    """Whether its values are whole numbers. Samples tell, if it has no `support`."""
    if (support := known(law, "support")) is not None:
        return bool(support.is_discrete)
    one = known(law, "sample", torch.Size())
    if one is None:
        return False
    return bool((law.sample(torch.Size([-(-_LEAST // one.numel())])) % 1 == 0).all())


@contextmanager
def probing(device: torch.device, seed: int = 0) -> Iterator[None]:
    """For seeded samples at values of the predictor that the distribution may not allow."""
    with torch.inference_mode(False), torch.no_grad(), unvalidated(), seeded(seed, device):
        yield


def sampled_quantile(likelihood: Any, predictor: Tensor, probability: Tensor) -> Tensor:
    """A quantile in the user's units, or under `as_draws` one sample for each probability."""
    shape = np.broadcast_shapes(predictor.shape, probability.shape)
    # Correlated errors are carried by their probabilities, which a sample would ignore.
    if _AS_DRAWS.get() and not likelihood.joins_items:
        # Each chunk of draws has other probabilities, and so other random numbers.
        with probing(predictor.device, zlib.crc32(_bytes(probability.flatten()[:64]))):
            drawn = likelihood.distribution(predictor.expand(shape)).sample()
        return likelihood.to_units(drawn.to(predictor))

    def quantile(values: Tensor) -> Tensor:
        rank = (probability * len(values)).long().clamp(0, len(values) - 1)
        return likelihood.to_units(_pick(values.sort(0).values, rank))

    places = _places(likelihood)
    reached = np.searchsorted(places, [float(x) for x in predictor.detach().nan_to_num().aminmax()])
    first, last = reached.clip(1, _KNOTS - 1)  # the knots beyond these would not be read
    table = _table(likelihood, predictor, quantile, places[first - 1 : last + 1])
    found = _interpolated(likelihood, predictor, *table)
    with probing(predictor.device):
        law = likelihood.distribution(predictor.new_ones((1,) * predictor.dim()))
        return found.round() if is_discrete(law) else found


def sampled_moment(
    likelihood: Any, predictor: Tensor, name: str, moment: Callable[[Tensor], Tensor]
) -> Tensor:
    """The `moment` of `[sample, ...]` at each predictor, with a gradient by the predictor."""
    # A plan asks again and again under the same draws, so their tables are kept.
    inputs = [*(param() for param in params_of(likelihood).values()), *likelihood.parameters()]
    key = name, predictor.dim(), predictor.device, *((x.shape, _bytes(x)) for x in inputs)
    tables = likelihood._scratch.keep("tables", predictor.dtype, dict)
    if (table := tables.get(key)) is None:
        if len(tables) >= _MOST_TABLES:
            tables.clear()
        places = _places(likelihood)[::_MOMENT_STEP]
        table = tables[key] = _table(likelihood, predictor, moment, places)
    return _interpolated(likelihood, predictor, *table)


def _places(likelihood: Any) -> np.ndarray:
    """Knots that reach well beyond the training data."""
    scale = likelihood.scale
    reach = max(6 * scale.variation, 3.0 if likelihood.log else 0.5)
    return np.linspace(scale.level.min() - reach, scale.level.max() + reach, _KNOTS)


def _table(
    likelihood: Any, predictor: Tensor, statistic: Callable[[Tensor], Tensor], places: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The knots, and the statistic at each, `[knot, ...]`. A straight line needs only two."""

    def at(place: float) -> Tensor:
        with probing(predictor.device):
            law = likelihood.distribution(predictor.new_full((1,) * predictor.dim(), place))
            return statistic(outcomes(law).to(predictor))

    with probing(predictor.device):
        knots, middle = predictor.new_tensor(places), len(places) // 2
        ends = knots[[0, -1]], torch.stack([at(places[0]), at(places[-1])])
        if torch.allclose(_interpolated(likelihood, knots[middle], *ends), at(places[middle])):
            return ends
        return knots, torch.stack([at(place) for place in places])


def _interpolated(likelihood: Any, predictor: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Linear in the predictor, or under a log in its exponential, also beyond the last knots."""
    below = (predictor.detach()[..., None] > knots[1:-1]).sum(-1)
    if likelihood.log:
        predictor, knots = predictor.exp(), knots.exp()
    share = (predictor - knots[below]) / knots.diff()[below]
    low, high = _pick(values, below), _pick(values, below + 1)
    return low + share * (high - low)


def _pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]` along the first axis, with `index` broadcast against the other axes."""
    shape = np.broadcast_shapes(values.shape[1:], index.shape)
    rows = values.movedim(0, -1).expand(*shape, -1)
    return rows.gather(-1, index.expand(shape)[..., None])[..., 0]


def _bytes(values: Tensor) -> bytes:
    return values.detach().double().cpu().numpy().tobytes()
