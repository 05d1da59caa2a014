"""Choosing the blocks for a model."""

from typing import Any

from torchdemand.core.param import SERIES, Param, params_of
from torchdemand.core.prior import GaussianPrior
from torchdemand.data.memory import require_memory
from torchdemand.data.panel import Panel
from torchdemand.inference.gibbs.block import Block
from torchdemand.inference.gibbs.demand.correlated import CorrelatedSystemBlock
from torchdemand.inference.gibbs.demand.equations import Equations
from torchdemand.inference.gibbs.demand.system import SystemBlock, is_ridge
from torchdemand.inference.gibbs.remainder import RemainderBlock
from torchdemand.inference.gibbs.shrinkage import ShrinkageBlock
from torchdemand.inference.gibbs.threshold.seasonal import SeasonalBlock
from torchdemand.inference.gibbs.threshold.series import SeriesRegressions
from torchdemand.inference.gibbs.threshold.thresholds import ThresholdBlock
from torchdemand.modules import (
    CorrelatedGaussian,
    CyclicSeason,
    Gaussian,
    LinearTerm,
    Model,
    PriceSystem,
    SmoothTransition,
    Term,
)
from torchdemand.priors import InverseWishart
from torchdemand.priors.circular import Circular
from torchdemand.priors.regression import SeriesScale, TraitRegression
from torchdemand.priors.shrinkage import GlobalLocal


def blocks_for(model: Model, panel: Panel, chains: int, warmup: int) -> list[Block]:
    """Special blocks where the model's structure has them, and HMC for the remainder."""
    if model._calibrated or any(param.fixed for param in model.params.values()):
        return [RemainderBlock(model, panel, [], chains, warmup)]
    if name := _price_system(model):
        return _system_blocks(model, panel, name, chains)
    if _is_threshold_model(model):
        regressions = SeriesRegressions(model, model.prepare(panel))
        return [ThresholdBlock(regressions), SeasonalBlock(regressions)]
    # A sign leaves the conditionals as they are only where the prior's mean is zero.
    shrunk = [
        p
        for p in model.params.values()
        if isinstance(p.prior, GlobalLocal) and (p.signs is None or not p.prior.top)
    ]
    held = [hyper for param in shrunk for hyper in params_of(param.prior).values()]  # type: ignore[arg-type]
    return [RemainderBlock(model, panel, held, chains, warmup), *map(ShrinkageBlock, shrunk)]


def is_conjugate(param: Param) -> bool:
    """Whether a coefficient is normal given hyperparameters that have blocks of their own."""
    unconstrained = isinstance(param.prior, GaussianPrior) and param.domain.kind == "real"
    return unconstrained and (isinstance(param.prior, GlobalLocal) or not param.has_learned_prior)


def _is_threshold_model(model: Model) -> bool:
    """Whether it is a smooth transition on traits, a cyclic season, and plain terms."""
    prices, seasons = (
        [t for t in model.terms.values() if type(t) is kind]
        for kind in (SmoothTransition, CyclicSeason)
    )
    likelihood: Any = model.likelihood
    if (
        len(prices) != 1
        or len(seasons) != 1
        or type(likelihood) is not Gaussian
        or not model._is_additive()
    ):
        return False
    price: Any = prices[0]
    season: Any = seasons[0]
    second, series = price.coefficient.prior, season.peak.shape[0]
    plain = [term for term in model.terms.values() if term not in (price, season)]
    if not (plain and all(map(_is_plain, plain)) and isinstance(second, TraitRegression)):
        return False
    own = [likelihood.noise, *(term.coefficient for term in plain)]
    normal = [second.effects, *own[1:]]
    return (
        all(SERIES in param.dims or series == 1 for param in own)
        and all(is_conjugate(param) for param in normal)
        and not any(
            param.has_learned_prior for param in (*own, *normal, price.threshold, season.amplitude)
        )
        and isinstance(second.covariance.prior, InverseWishart)
        and isinstance(season.week.prior, SeriesScale)
        and isinstance(season.peak.prior, Circular)
        and isinstance(season.amplitude.prior, GaussianPrior)
        and not season.amplitude.moments()[0].any()
    )


def _is_plain(term: Term) -> bool:
    return isinstance(term, LinearTerm) and term._is_linear() and term._has_fixed_features()


def _price_system(model: Model) -> str | None:
    """The name of the model's price system, if all its other terms are linear."""
    names = [name for name, term in model.terms.items() if type(term) is PriceSystem]
    likelihood = model.likelihood
    if (
        len(names) != 1
        or type(likelihood) not in (Gaussian, CorrelatedGaussian)
        or not model._is_additive()
    ):
        return None
    system = model.terms[names[0]]
    axes = {SERIES} if system.by_group else {SERIES, "item"}
    others = [term for term in model.terms.values() if term is not system]
    if not all(_is_plain(term) and axes & set(term.coefficient.dims) for term in others):
        return None
    if isinstance(likelihood, CorrelatedGaussian):
        noise_fits = not system.by_group
    else:
        noise = likelihood.get_submodule("noise")
        noise_fits = noise.shape == system.own.shape[:1] and not noise.has_learned_prior
    coefficients = [system.own, system.cross, *(term.coefficient for term in others)]
    return names[0] if noise_fits and all(map(is_conjugate, coefficients)) else None


def _system_blocks(model: Model, panel: Panel, name: str, chains: int) -> list[Block]:
    system = model.terms[name]
    likelihood: Any = model.likelihood
    full = isinstance(likelihood, CorrelatedGaussian)
    _require_memory(model, panel, system, chains, full)
    equations = Equations(model, model.prepare(panel), name)
    main = (
        CorrelatedSystemBlock(equations, likelihood.covariance)
        if full
        else SystemBlock(equations, likelihood.noise)
    )
    # What a tree move covers needs no other block, unless it has local scales.
    moved = main.moves if isinstance(main, SystemBlock) else {}
    shrunk = [
        param for param in (system.cross, *equations.params) if isinstance(param.prior, GlobalLocal)
    ]
    return [
        main,
        *(
            ShrinkageBlock(p, means=p not in moved)
            for p in shrunk
            if not (p in moved and is_ridge(p))
        ),
    ]


def _require_memory(
    model: Model, panel: Panel, system: PriceSystem, chains: int, full: bool
) -> None:
    (count, prices), observed = system.cross.shape, model.prepare(panel).observed
    slots = 1 if system.by_group else system.grid[0]
    rows = slots * observed.shape[1]
    columns = 2 + sum(
        slots if SERIES in t.coefficient.dims else t.coefficient.shape[-1]
        for t in model.terms.values()
        if t is not system
    )
    rank = min(rows, prices)
    numbers = 8 * chains * count * prices + 3 * count * rows * columns
    if full:
        numbers += count * (prices + columns) * (3 * rows + 4 * chains * (prices + columns))
    else:
        numbers += 2 * count * rank * prices * (system.by_group or not observed.all())
        numbers += 0 if is_ridge(system.cross) else 5 * chains * count * rank**2
    what = f"Sampling {count:,} equations in {prices:,} prices with {chains} chain(s)"
    require_memory(
        8 * numbers,
        what,
        "Use a ridge prior or fewer chains, or fit categories apart.",
        model.device,
    )
