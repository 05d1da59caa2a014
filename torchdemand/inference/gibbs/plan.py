"""Choosing the blocks for a model."""

from typing import Any

from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Param, params_of
from torchdemand.data.memory import require_memory
from torchdemand.data.panel import Panel
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.gibbs.block import Block
from torchdemand.inference.gibbs.demand.correlated import CorrelatedSystemBlock
from torchdemand.inference.gibbs.demand.equations import Equations
from torchdemand.inference.gibbs.demand.horseshoe.block import HorseshoeBlock, suits_horseshoe_block
from torchdemand.inference.gibbs.demand.system import SystemBlock, is_ridge
from torchdemand.inference.gibbs.remainder import RemainderBlock
from torchdemand.inference.gibbs.shrinkage import ShrinkageBlock
from torchdemand.inference.gibbs.threshold.pooling import learned_scale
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
    StoreBaseline,
)
from torchdemand.modules.predictor import Batch
from torchdemand.priors import InverseWishart
from torchdemand.priors.circular import Circular
from torchdemand.priors.regression import SeriesScale, TraitRegression
from torchdemand.priors.shrinkage import GlobalLocal
from torchdemand.priors.substitution import Substitution

# Besides `forward`, the hooks of each special term that its blocks do not call.
_BYPASSED = {
    PriceSystem: (),
    StoreBaseline: ("log_likelihood",),
    SmoothTransition: ("weighted", "by_series", "features", "steepness"),
    CyclicSeason: ("angles", "cosine", "profile"),
}


def blocks_for(model: Model, panel: Panel, chains: int, warmup: int) -> list[Block]:
    """Exact blocks where the model's structure has them, and HMC for the remainder."""
    anatomy = Anatomy(model, panel)
    if gibbs_obstacles(anatomy) == []:
        if systems := _named(anatomy, PriceSystem):
            return _system_blocks(model, anatomy.batch, systems[0], chains)
        regressions = SeriesRegressions(model, anatomy.batch)
        return [ThresholdBlock(regressions), SeasonalBlock(regressions)]
    if model.calibrated_terms or _fixed(anatomy):
        return [RemainderBlock(model, panel, [], chains, warmup)]
    # A sign leaves the conditionals as they are only where the prior's mean is zero.
    shrunk: list[Any] = [param for param in model.params.values() if _is_shrunk(param)]
    shrunk = [param for param in shrunk if param.signs is None or not param.prior.top]
    held = [hyper for param in shrunk for hyper in param.prior._hyperparameters()]
    return [RemainderBlock(model, panel, held, chains, warmup), *map(ShrinkageBlock, shrunk)]


def gibbs_obstacles(anatomy: Anatomy) -> list[str] | None:
    """What rules out the exact blocks; or None, for a kind of model that has none."""
    model, systems = anatomy.model, _named(anatomy, PriceSystem)
    prices, seasons = _named(anatomy, SmoothTransition), _named(anatomy, CyclicSeason)
    if systems:
        special = [systems[0], *_named(anatomy, StoreBaseline)]
        errors = anatomy.errors_obstacle(Gaussian, CorrelatedGaussian, whitened=special)
    elif prices and seasons:
        special = [prices[0], seasons[0]]
        errors = anatomy.errors_obstacle(Gaussian)
    else:
        return None
    plain = [name for name in anatomy.terms if name not in special]
    found = [errors, *(_special_obstacle(anatomy, name) for name in special)]
    found += [anatomy.linear_obstacle(name) or _plain_obstacle(anatomy, name) for name in plain]
    found += [f"parameter {name!r} is fixed" for name in _fixed(anatomy)]
    found += [f"term {name!r} is calibrated" for name, t in model.terms.items() if t.calibrated]
    if obstacles := [reason for reason in found if reason]:
        return obstacles
    coefficients = {name: model.terms[name].coefficient for name in plain}
    if systems:
        system = model.terms[special[0]]
        fits = _system_fits(system, model.likelihood, coefficients)
        for name in special[1:]:
            fits[f"term {name!r}"] = model.terms[name].by_item.shape[0] == system.own.shape[0]
    else:
        price, season = (model.terms[name] for name in special)
        fits = _threshold_fits(price, season, model.likelihood, coefficients)
    return [
        f"{part} lacks the pooling or the prior that they need" for part in fits if not fits[part]
    ]


def _named(anatomy: Anatomy, kind: type) -> list[str]:
    return [name for name, term in anatomy.terms.items() if isinstance(term, kind)]


def _fixed(anatomy: Anatomy) -> list[str]:
    """The fixed parameters that a block would move. None moves a store baseline's."""
    baselines = (anatomy.terms[name] for name in _named(anatomy, StoreBaseline))
    held = {param for term in baselines for param in params_of(term).values()}
    return [name for name, p in anatomy.model.params.items() if p.fixed and p not in held]


def _special_obstacle(anatomy: Anatomy, name: str) -> str | None:
    term = anatomy.terms[name]
    if all(overrides(term, kind, "forward", *hooks) for kind, hooks in _BYPASSED.items()):
        return f"term {name!r} changes the formula that they assume"
    return anatomy.sharing_obstacle(name, set(params_of(term).values()))


def _plain_obstacle(anatomy: Anatomy, name: str) -> str | None:
    fixed = anatomy.has_fixed_features(name)
    return None if fixed else f"the features of term {name!r} depend on parameters"


def _is_shrunk(param: Param) -> bool:
    hooks = "distribution", "moments", "centre", "global_scale", "local_scale"
    return not all(overrides(param.prior, kind, *hooks) for kind in (GlobalLocal, Substitution))


def _is_conjugate_given_prior(param: Param) -> bool:
    return param.has_normal_prior and param.domain.kind == "real"


def _is_conjugate(param: Param) -> bool:
    """Whether a coefficient is normal given hyperparameters that have blocks of their own."""
    unconstrained = _is_conjugate_given_prior(param)
    if isinstance(param.prior, GlobalLocal):
        return unconstrained and _is_shrunk(param)
    return unconstrained and not param.has_learned_prior


def _system_fits(system: Any, likelihood: Any, plain: dict[str, Param]) -> dict[str, bool]:
    axes = {SERIES} if system.by_group else {SERIES, "item"}
    if isinstance(likelihood, CorrelatedGaussian):
        noise = not system.by_group
    else:
        noise = _has_plain_noise(likelihood) and likelihood.noise.shape == system.own.shape[:1]
    fits = {f"term {k!r}": bool(axes & set(p.dims)) and _is_conjugate(p) for k, p in plain.items()}
    prices = _is_conjugate(system.own) and _is_conjugate(system.cross)
    if isinstance(leaning := system.cross.prior, Substitution):
        prices &= _is_conjugate(leaning.rivalry) and not isinstance(likelihood, CorrelatedGaussian)
    return fits | {"the noise": noise, "the price system": prices}


def _threshold_fits(
    price: Any, season: Any, likelihood: Any, plain: dict[str, Param]
) -> dict[str, bool]:
    def is_by_series(param: Param) -> bool:
        return SERIES in param.dims or season.peak.shape[0] == 1

    def is_normal(param: Param) -> bool:
        return _is_conjugate(param) and not param.has_learned_prior

    def is_learned(param: Param) -> bool:
        scale = learned_scale(param)
        means = param.prior._locations() if param.prior else []
        known = scale is not None and not scale.has_learned_prior and all(map(is_normal, means))
        return known and _is_conjugate_given_prior(param)

    def is_plain(param: Param) -> bool:
        return is_by_series(param) and (is_normal(param) or is_learned(param))

    second, amplitude = price.coefficient.prior, season.amplitude
    return {f"term {k!r}": is_plain(p) for k, p in plain.items()} | {
        "a model without an intercept": bool(plain),
        "the noise": _has_plain_noise(likelihood) and is_by_series(likelihood.noise),
        "the price term": not overrides(second, TraitRegression, "distribution")
        and is_normal(second.effects)
        and not overrides(second.covariance.prior, InverseWishart, "distribution")
        and not price.threshold.has_learned_prior,
        "the season": not overrides(season.week.prior, SeriesScale, "moments", "distribution")
        and isinstance(season.peak.prior, Circular)
        and amplitude.has_normal_prior
        and (type(amplitude.prior) is SeriesScale or not amplitude.has_learned_prior)
        and not amplitude.moments()[0].any(),
    }


def _has_plain_noise(likelihood: Any) -> bool:
    return not (overrides(likelihood, Gaussian, "spread") or likelihood.noise.has_learned_prior)


def _system_blocks(model: Model, batch: Batch, name: str, chains: int) -> list[Block]:
    system = model.terms[name]
    likelihood: Any = model.likelihood
    full = isinstance(likelihood, CorrelatedGaussian)
    _require_memory(model, batch, system, chains, full)
    equations = Equations(model, batch, name)
    if full:
        main: Block = CorrelatedSystemBlock(equations, likelihood.covariance)
    elif suits_horseshoe_block(system.cross):
        main = HorseshoeBlock(equations, likelihood.noise)
    else:
        main = SystemBlock(equations, likelihood.noise)
    shrunk = [p for p in (system.cross, *equations.params) if isinstance(p.prior, GlobalLocal)]
    if not isinstance(main, SystemBlock):
        return [main, *map(ShrinkageBlock, shrunk)]
    left = [param for param in shrunk if not main.covers(param)]
    return [main, *(ShrinkageBlock(param, means=param not in main.moves) for param in left)]


def _require_memory(
    model: Model, batch: Batch, system: PriceSystem, chains: int, full: bool
) -> None:
    (count, prices), observed = system.cross.shape, batch.observed
    slots = 1 if system.by_group else system.grid[0]
    rows = slots * observed.shape[1]
    others = (model.terms[name] for name in batch.terms)
    columns = 2 + sum(
        slots if SERIES in t.coefficient.dims else t.coefficient.shape[-1]
        for t in others
        if isinstance(t, LinearTerm)
    )
    rank, apart = min(rows, prices), system.by_group or bool(model.terms_with("process"))
    numbers = 8 * chains * count * prices + 3 * count * rows * columns
    if full:
        numbers += count * (prices + columns) * (3 * rows + 4 * chains * (prices + columns))
    else:
        numbers += 2 * count * rank * prices * (apart or not observed.all())
        numbers += 0 if is_ridge(system.cross) else 5 * chains * count * rank**2
    what = f"Sampling {count:,} equations in {prices:,} prices with {chains} chain(s)"
    require_memory(
        8 * numbers,
        what,
        "Use a ridge prior or fewer chains, or fit categories apart.",
        model.device,
    )
