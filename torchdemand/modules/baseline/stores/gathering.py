"""A store baseline's observed cells by step, for the whole panel or a few clusters at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import Scratch
from torchdemand.modules.baseline.stores.covariance import LoneCovariance, StoreCovariance
from torchdemand.modules.baseline.stores.jumps import jump_variances
from torchdemand.modules.baseline.stores.scales import Periods
from torchdemand.modules.baseline.stores.steps import Steps
from torchdemand.modules.minibatch import cut_part, cut_to_series
from torchdemand.modules.term import Data

_MINIBATCH = 3_000_000  # numbers in its series' matrices over the steps
_ON_ACCELERATORS = 10  # times as many, since their time goes to starting kernels


class Gathered(NamedTuple):
    """Tensors are `[series, step]`, and `depth` is by cluster."""

    steps: Steps
    periods: Periods
    seen: Tensor
    white: Tensor  # infinite where unseen
    price: Tensor
    cut: Tensor
    depth: Tensor
    covariance: Any


def steps_of(term: Any, data: Data, observed: Tensor) -> Steps:
    return Steps(data["position"], observed / term.white(data), term.calendar.size)


def gathered(term: Any, data: Data, observed: Tensor, dense: bool = False) -> Gathered:
    """`dense` is as for `StoreCovariance.of`."""
    steps = steps_of(term, data, observed)
    both = torch.stack([data["price"], data["cut"]], 2).detach().double()
    (price, cut), seen, white = steps.mean(both).unbind(2), steps.total > 0, 1 / steps.total
    periods, depth = term.periods(steps.position), term.depth({"cut": cut}, seen)
    shared = periods.shared(*term.shared_scales(), depth, jump_variances(term, steps.position))
    if term.is_lone:
        covariance: Any = LoneCovariance.of(white, shared)
    else:
        covariance = assembled(term, periods, white, price, shared, dense)
    return Gathered(steps, periods, seen, white, price, cut, depth, covariance)


def assembled(
    term: Any, periods: Periods, white: Tensor, price: Tensor, shared: Tensor | None, dense: bool
) -> StoreCovariance:
    own = term.own_scales()
    level, passing = float(own.level) ** 2 / term.per_year, float(own.passing) ** 2
    process = level, passing, float(own.persistence), periods.loadings(own, price.detach().double())
    return StoreCovariance.of(white, *process, term.cluster, shared, dense)


def in_minibatches(term: Any, data: Data) -> Iterator[tuple[Tensor, Any, Data]]:
    """For a few clusters at a time: their series, and the term and its data for those alone."""
    cluster = term.cluster.cpu().numpy()
    order, ends = np.argsort(cluster, kind="stable"), np.r_[0, np.bincount(cluster).cumsum()]
    numbers = _MINIBATCH * (1 if term.cluster.is_cpu else _ON_ACCELERATORS)
    size, first = max(numbers * term.calendar.size**2 // len(data["position"]) ** 2, 1), 0
    while first < len(ends) - 1:
        stop = max(int(ends.searchsorted(ends[first] + size, "right")) - 1, first + 1)
        series = torch.from_numpy(order[ends[first] : ends[stop]]).to(term.cluster)
        part = cut_part(term, series)
        part._buffers["cluster"] = term.cluster[series] - first
        part._scratch, part.clusters = Scratch(), slice(first, stop)
        yield series, part, cut_to_series(term, data, series)
        first = stop
