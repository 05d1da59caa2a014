"""What a new product would sell, judged by the products that it resembles.

Log units a store are a Gaussian process over the products. It has a variance for each level of the
tree and each attribute, a slope in the log price, and a shift for those that were launched during
the data. A product that is `like` another shares most of what those leave unexplained.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.stats

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import continuing, recent
from torchdemand.analysis.range.descriptions import Catalogue, NewProduct
from torchdemand.analysis.range.diversion import Diversion
from torchdemand.modules.baseline.launches import launch_periods

_MOST_COMPARED = 200
_SETTLED = 8  # periods with a sale
_PRICE_SLOPE = -0.7, 0.5  # between products, a normal prior
_LAUNCH = 0.4  # the prior's spread
_TRAIT, _REST, _SPREAD = 0.35, 0.5, 0.6  # log-normal priors of the standard deviations
_SHARED = {False: 0.7, True: 0.95}  # of the rest, by whether it is the same product
_SAME_PACK = 0.15  # a difference in log price well beyond this is taken as another size
_NEARER = 4.0  # in logs: how much more a product loses to a newcomer, for each trait in common


class Appeal(NamedTuple):
    """A new product in each store, before it has taken anything from the others."""

    units: np.ndarray  # [draw, store]
    price: np.ndarray  # [store]
    beside: np.ndarray  # [series] how its appeal divides among its store's products


def appeal_of(
    fit: Fitted, product: NewProduct, catalogue: Catalogue, diversion: Diversion, seed: int
) -> Appeal:
    demand, sold = diversion.demand, diversion.units.mean(0)
    store, item, stores = demand.store, demand.item, len(fit.panel.groups)
    size, rate = _sizes_and_rates(sold, store, item, stores, len(fit.panel.items))
    like = product.like if product.like is not None and rate[product.like] > 0 else None

    levels = len(catalogue.levels)
    attributes = product.likeness[levels:].sum(0) / max(len(product.likeness) - levels, 1)
    nearness = product.likeness[:levels].sum(0) + attributes + 5 * (np.arange(len(rate)) == like)
    beside = sold * np.exp(_NEARER * (nearness[item] - nearness.max()))
    beside = beside / np.bincount(store, beside)[store]
    usual = np.bincount(store, beside * demand.now, stores)
    price = usual if product.price is None else np.full(stores, product.price)

    prices = np.bincount(item, np.log(demand.now), len(rate)) / np.bincount(
        item, None, len(rate)
    ).clip(1)
    own_price = np.log(price[np.unique(store)]).mean()
    step = 0.0 if like is None else own_price - prices[like]
    near = _SAME_PACK * np.tanh(step / _SAME_PACK)
    first = launch_periods(fit.panel, fit.model.targets[0])
    launched = np.bincount(fit.panel.series_item, np.isinf(first)) == 0
    is_fit = (rate > 0) & (_is_established(fit) | (np.arange(len(rate)) == like))
    is_fit = is_fit if is_fit.any() else rate > 0
    compared = np.argsort(np.where(is_fit, -nearness, np.inf), kind="stable")
    compared = compared[: min(is_fit.sum(), _MOST_COMPARED)]
    is_launch = launched[like] if product.is_known and like is not None else True
    mean, spread = _predicted(
        np.log(rate[compared]),
        np.c_[np.r_[prices[compared], own_price - near], np.r_[launched[compared], is_launch]],
        catalogue.likeness(compared),
        product.likeness[:, compared],
        (compared == like) * _SHARED[product.is_known],
    )
    count, of_like = len(diversion.units), (item == like) * sold
    normal = scipy.stats.norm.ppf((np.random.default_rng(seed).permutation(count) + 0.5) / count)
    elasticity = np.minimum(demand.today.own @ of_like / max(of_like.sum(), 1e-300), 0)
    logs = mean + elasticity * near + np.hypot(spread, step - near) * normal
    return Appeal(np.exp(logs)[:, None] * size, price, beside)


def _is_established(fit: Fitted) -> np.ndarray:
    """`[item]`: not one that has hardly arrived, or is on its way out of most of its stores."""
    panel, item = fit.panel, fit.panel.series_item
    has_settled = ((panel.array(fit.model.targets[0]) > 0).sum(1) >= _SETTLED) & continuing(fit)
    return np.asarray(np.bincount(item, has_settled) >= np.bincount(item, recent(fit).any(1)) / 2)


def _sizes_and_rates(
    sold: np.ndarray, store: np.ndarray, item: np.ndarray, stores: int, items: int
) -> tuple[np.ndarray, np.ndarray]:
    """`sold ≈ size[store] rate[item]`. Each is zero where nothing is on sale."""
    size = np.ones(stores)
    for _ in range(20):
        rate = np.bincount(item, sold, items) / np.bincount(item, size[store], items).clip(1e-300)
        size = np.bincount(store, sold, stores) / np.bincount(store, rate[item], stores).clip(
            1e-300
        )
    return size, rate


def _predicted(
    logs: np.ndarray, lines: np.ndarray, among: np.ndarray, with_new: np.ndarray, shared: np.ndarray
) -> tuple[float, float]:
    """The new product's mean and spread. `lines` has log prices and launches, its own last."""
    lines, count = lines - lines[:-1].mean(0), len(logs)
    trend = _PRICE_SLOPE[0] * lines[:, 0]
    trend += (logs - trend[:-1]).mean()
    traits = np.ones((len(among) + 1, count + 1, count + 1))
    traits[:-1, :-1, :-1], traits[:-1, -1, :-1], traits[:-1, :-1, -1] = among, with_new, with_new
    traits[-1] = np.eye(count + 1)
    traits[-1, -1, :-1] = traits[-1, :-1, -1] = shared
    fixed = 1 + (lines * [_PRICE_SLOPE[1] ** 2, _LAUNCH**2]) @ lines.T
    centre, residual = np.log([*[_TRAIT] * len(among), _REST]), logs - trend[:-1]

    def covariance(x: np.ndarray) -> np.ndarray:
        return fixed + np.tensordot(np.exp(2 * x), traits, 1)

    def loss(x: np.ndarray) -> float:
        known = covariance(x)[:-1, :-1]
        misfit = residual @ np.linalg.solve(known, residual) + np.linalg.slogdet(known)[1]
        return float(misfit + ((x - centre) ** 2).sum() / _SPREAD**2)

    found = covariance(scipy.optimize.minimize(loss, centre, method="L-BFGS-B", tol=1e-5).x)
    weights = np.linalg.solve(found[:-1, :-1], found[-1, :-1])
    variance = found[-1, -1] - weights @ found[-1, :-1]
    return float(trend[-1] + weights @ residual), float(max(variance, 0.01) ** 0.5)
