"""Choosing the Gibbs blocks for a model, or saying why it has none."""

from collections.abc import Iterator
from typing import Any

from torchdemand import modules
from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Param, params_of
from torchdemand.data.memory import require_memory
from torchdemand.data.panel import Panel
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.gibbs.block import Block
from torchdemand.inference.gibbs.demand.correlated import CorrelatedSystemBlock
from torchdemand.inference.gibbs.demand.equations import Equations
from torchdemand.inference.gibbs.demand.held import HeldErrors
from torchdemand.inference.gibbs.demand.horseshoe.block import HorseshoeBlock, suits_horseshoe_block
from torchdemand.inference.gibbs.demand.system import SystemBlock, is_ridge
from torchdemand.inference.gibbs.hmc_block import HMCBlock
from torchdemand.inference.gibbs.shrinkage import ShrinkageBlock, hyperparameters
from torchdemand.inference.gibbs.threshold.pooling import learned_scale
from torchdemand.inference.gibbs.threshold.seasonal import SeasonalBlock
from torchdemand.inference.gibbs.threshold.series import SeriesRegressions
from torchdemand.inference.gibbs.threshold.thresholds import ThresholdBlock
from torchdemand.modules import Model
from torchdemand.modules.baseline.protocol import overrides_form, whitened_baselines
from torchdemand.modules.predictor import Batch
from torchdemand.priors import InverseWishart, Substitution
from torchdemand.priors.circular import Circular
from torchdemand.priors.regression import SeriesScale, TraitRegression
from torchdemand.priors.shrinkage import GlobalLocal

# For each term that has blocks of its own, the hooks besides `forward` that they do not call.
_BYPASSED = {
    modules.PriceSystem: (),
    modules.SmoothTransition: ("weighted", "by_series", "features", "steepness"),
    modules.CyclicSeason: ("angles", "cosine", "profile"),
}


def blocks_for(model: Model, panel: Panel, chains: int, warmup: int) -> list[Block]:
    """Exact Gibbs blocks where the model's structure allows them, and otherwise HMC."""
    anatomy = Anatomy(model, panel)
    if gibbs_obstacles(anatomy) == []:
        if systems := _terms_of_class(anatomy, modules.PriceSystem):
            return _system_blocks(model, anatomy.batch, systems[0], chains)
        regressions = SeriesRegressions(model, anatomy.batch)
        return [ThresholdBlock(regressions), SeasonalBlock(regressions)]
    if model.calibrated_terms or _fixed_params(model):
        return [HMCBlock(model, panel, [], chains, warmup)]
    shrunk: list[Any] = [param for param in model.params.values() if _has_shrinkage_prior(param)]
    # A sign constraint changes the scales' conditionals, unless the prior's mean is zero.
    shrunk = [param for param in shrunk if param.signs is None or not param.prior.top]
    held = [hyper for param in shrunk for hyper in hyperparameters(param.prior)]
    return [HMCBlock(model, panel, held, chains, warmup), *map(ShrinkageBlock, shrunk)]


def gibbs_obstacles(anatomy: Anatomy) -> list[str] | None:
    """Why the exact Gibbs blocks cannot fit this model, as clauses for a message.

    The list is empty if they can. None means that there are no such blocks for this kind of model.
    """
    model, systems = anatomy.model, _terms_of_class(anatomy, modules.PriceSystem)
    prices = _terms_of_class(anatomy, modules.SmoothTransition)
    seasons = _terms_of_class(anatomy, modules.CyclicSeason)
    baselines = whitened_baselines(model)
    if systems:
        special = [systems[0], *baselines]
        kinds = modules.Gaussian, modules.CorrelatedGaussian
        errors = anatomy.errors_obstacle(*kinds, *_stood_in_for(model), whitened=special)
    elif prices and seasons:
        special = [prices[0], seasons[0]]
        errors = anatomy.errors_obstacle(modules.Gaussian)
    else:
        return None
    linear = [name for name in anatomy.terms if name not in special]
    found = [errors, *(_formula_obstacle(anatomy, name) for name in special)]
    for name in linear:
        found.append(anatomy.linear_obstacle(name))
        if found[-1] is None and not anatomy.has_fixed_features(name):
            found.append(f"the features of term {name!r} depend on parameters")
    found += [f"parameter {name!r} is fixed" for name in _fixed_params(model)]
    found += [f"term {name!r} is calibrated" for name, t in model.terms.items() if t.calibrated]
    if obstacles := [reason for reason in found if reason]:
        return obstacles
    coefficients = {name: model.terms[name].coefficient for name in linear}
    terms = [model.terms[name] for name in special]
    if systems:
        return list(_system_obstacles(terms[0], baselines, model.likelihood, coefficients))
    return list(_threshold_obstacles(terms[0], terms[1], model.likelihood, coefficients))


def _stood_in_for(model: Model) -> list[type]:
    """The likelihood's class, if a baseline has normal stand-ins for its errors."""
    baselines = whitened_baselines(model).values()
    return [type(model.likelihood) for each in baselines if not getattr(each, "is_normal", True)]


def _terms_of_class(anatomy: Anatomy, kind: type) -> list[str]:
    return [name for name, term in anatomy.terms.items() if isinstance(term, kind)]


def _fixed_params(model: Model) -> list[str]:
    """The fixed parameters that a block would update. No block updates a whitened baseline's."""
    baselines = (model.terms[name] for name in whitened_baselines(model))
    skipped = {param for term in baselines for param in params_of(term).values()}
    return [name for name, param in model.params.items() if param.fixed and param not in skipped]


def _formula_obstacle(anatomy: Anatomy, name: str) -> str | None:
    term, baseline = anatomy.terms[name], whitened_baselines(anatomy.model).get(name)
    if baseline is not None:
        changed = overrides_form(baseline, "forward", "log_likelihood")
    else:
        changed = all(overrides(term, kind, "forward", *hooks) for kind, hooks in _BYPASSED.items())
    if changed:
        return f"term {name!r} overrides the formula that the Gibbs steps are derived from"
    return anatomy.sharing_obstacle(name, set(params_of(term).values()))


def _has_shrinkage_prior(param: Param) -> bool:
    """Whether the prior is a built-in global-local one, with no formula overridden."""
    hooks = "distribution", "moments", "centre", "global_scale", "local_scale"
    return not all(overrides(param.prior, kind, *hooks) for kind in (GlobalLocal, Substitution))


def _is_unconstrained_normal(param: Param) -> bool:
    return param.has_normal_prior and param.domain.kind == "real"


def _is_fixed_normal(param: Param) -> bool:
    return _is_conjugate(param) and not param.has_learned_prior


def _is_conjugate(param: Param) -> bool:
    """Whether a coefficient is normal given hyperparameters that have blocks of their own."""
    if isinstance(param.prior, GlobalLocal):
        return _is_unconstrained_normal(param) and _has_shrinkage_prior(param)
    return _is_unconstrained_normal(param) and not param.has_learned_prior


def _system_obstacles(
    system: Any, baselines: dict[str, Any], likelihood: Any, linear: dict[str, Param]
) -> Iterator[str]:
    """The blocks of a price system need one independent conjugate regression for each equation."""
    unit, axes = ("series", {SERIES}) if system.by_group else ("product", {SERIES, "item"})
    supported = "an unconstrained normal or built-in shrinkage prior"
    for name, param in linear.items():
        if not axes & set(param.dims):
            yield f"term {name!r} does not have separate coefficients for each {unit}"
        elif not _is_conjugate(param):
            yield f"term {name!r} does not have {supported}"
    elasticities = [system.own, system.cross]
    if substitutes := isinstance(system.cross.prior, Substitution):
        elasticities.append(system.cross.prior.rivalry)
    if not all(map(_is_conjugate, elasticities)):
        yield f"the elasticities of the price system do not have {supported}"
    if not all(getattr(each, "is_normal", True) for each in baselines.values()):
        pass  # the stand-ins' variances are known
    elif not isinstance(likelihood, modules.CorrelatedGaussian):
        if not (_has_plain_noise(likelihood) and likelihood.noise.shape == system.own.shape[:1]):
            yield f"the noise is not one standard deviation for each {unit}, with a fixed prior"
    elif system.by_group or substitutes:
        other = "by_group=True" if system.by_group else "the Substitution prior"
        yield f"the price system combines correlated noise with {other}"
    equation = system.series_item.tolist()
    equation = list(range(len(equation))) if system.by_group else equation
    for name, baseline in baselines.items():
        if baseline.cluster.tolist() != equation:
            yield f"term {name!r} does not have a separate baseline for each {unit}"
        if not all(param.fixed for param in params_of(baseline).values()):
            yield f"term {name!r} is a baseline whose parameters are not fixed before sampling"


def _threshold_obstacles(
    price: Any, season: Any, likelihood: Any, linear: dict[str, Param]
) -> Iterator[str]:
    """The blocks of a threshold model need one conjugate regression for each series."""

    def is_by_series(param: Param) -> bool:
        return SERIES in param.dims or season.peak.shape[0] == 1

    def is_pooled(param: Param) -> bool:
        scale = learned_scale(param)
        means = param.prior.location_params() if param.prior else []
        simple = scale is not None and not scale.has_learned_prior
        return simple and all(map(_is_fixed_normal, means)) and _is_unconstrained_normal(param)

    if not linear:
        yield "the model has no intercept term"
    for name, param in linear.items():
        if not is_by_series(param):
            yield f"term {name!r} does not have separate coefficients for each series"
        elif not (_is_fixed_normal(param) or is_pooled(param)):
            yield f"term {name!r} does not have a fixed normal prior, a ridge or pooling by item"
    if not (_has_plain_noise(likelihood) and is_by_series(likelihood.noise)):
        yield "the noise is not one standard deviation for each series, with a fixed prior"
    slopes, amplitude = price.coefficient.prior, season.amplitude
    if (
        overrides(slopes, TraitRegression, "distribution")
        or not _is_fixed_normal(slopes.effects)
        or overrides(slopes.covariance.prior, InverseWishart, "distribution")
    ):
        yield "the price slopes do not have a normal regression prior with an inverse Wishart"
    if price.threshold.has_learned_prior:
        yield "the prior of the price thresholds has learned hyperparameters"
    if (
        overrides(season.week.prior, SeriesScale, "moments", "distribution")
        or not isinstance(season.peak.prior, Circular)
        or not amplitude.has_normal_prior
        or (amplitude.has_learned_prior and type(amplitude.prior) is not SeriesScale)
        or amplitude.moments()[0].any()
    ):
        yield "the season does not have a uniform peak, and a zero-mean normal amplitude and weeks"


def _has_plain_noise(likelihood: Any) -> bool:
    overridden = overrides(likelihood, modules.Gaussian, "spread")
    return not (overridden or likelihood.noise.has_learned_prior)


def _system_blocks(model: Model, batch: Batch, name: str, chains: int) -> list[Block]:
    system = model.terms[name]
    likelihood: Any = model.likelihood
    correlated = isinstance(likelihood, modules.CorrelatedGaussian)
    _require_memory(model, batch, system, chains, correlated)
    equations = Equations(model, batch, name)
    shrunk = [p for p in (system.cross, *equations.params) if isinstance(p.prior, GlobalLocal)]
    if correlated:
        block = CorrelatedSystemBlock(equations, likelihood.covariance)
        return [block, *map(ShrinkageBlock, shrunk)]
    kind = HorseshoeBlock if suits_horseshoe_block(system.cross) else SystemBlock
    held = [HeldErrors(*whitened_baselines(model).values())] if _stood_in_for(model) else []
    main = kind(equations, held[0].noise if held else likelihood.noise)
    uncovered = [param for param in shrunk if not main.updates_prior_of(param)]
    return [*held, main, *(ShrinkageBlock(x, means=x not in main.moves) for x in uncovered)]


def _require_memory(
    model: Model, batch: Batch, system: modules.PriceSystem, chains: int, correlated: bool
) -> None:
    """Raise a clear error if the sampler's largest arrays would not fit in memory."""
    (count, prices), observed = system.cross.shape, batch.observed
    slots = 1 if system.by_group else system.grid[0]
    rows = slots * observed.shape[1]
    others = (model.terms[name] for name in batch.terms)
    coefficients = [t.coefficient for t in others if isinstance(t, modules.LinearTerm)]
    columns = 2 + sum(slots if SERIES in each.dims else each.shape[-1] for each in coefficients)
    rank, has_own_basis = min(rows, prices), system.by_group or bool(model.terms_with("process"))
    numbers = 8 * chains * count * prices + 3 * count * rows * columns
    if correlated:
        numbers += count * (prices + columns) * (3 * rows + 4 * chains * (prices + columns))
    else:
        numbers += 2 * count * rank * prices * (has_own_basis or not observed.all())
        numbers += 0 if is_ridge(system.cross) else 5 * chains * count * rank**2
    what = f"Sampling {count:,} equations in {prices:,} prices with {chains} chain(s)"
    advice = "Use a ridge prior or fewer chains, or fit each category separately."
    require_memory(8 * numbers, what, advice, model.device)
