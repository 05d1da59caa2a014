"""Choosing the blocks for a model."""

from torchdemand.core.memory import require_memory
from torchdemand.core.param import SERIES, Param, params_of
from torchdemand.core.prior import GaussianPrior
from torchdemand.data.panel import Panel
from torchdemand.inference.gibbs.block import Block
from torchdemand.inference.gibbs.correlated import CorrelatedSystemBlock
from torchdemand.inference.gibbs.equations import Equations
from torchdemand.inference.gibbs.remainder import RemainderBlock
from torchdemand.inference.gibbs.shrinkage import ShrinkageBlock
from torchdemand.inference.gibbs.system import SystemBlock, is_ridge
from torchdemand.modules import CorrelatedGaussian, Gaussian, LinearTerm, Model, PriceSystem
from torchdemand.priors.shrinkage import GlobalLocal


def blocks_for(model: Model, panel: Panel, chains: int, warmup: int) -> list[Block]:
    """Special blocks where the model's structure has them, and HMC for the remainder."""
    if name := _price_system(model):
        return _system_blocks(model, panel, name, chains)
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


def _price_system(model: Model) -> str | None:
    """The name of the price system, if the model is one with only linear terms of its own
    beside.
    """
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
    if not all(
        isinstance(t, LinearTerm)
        and t._is_linear()
        and t._has_fixed_features()
        and axes & set(t.coefficient.dims)
        for t in others
    ):
        return None
    if isinstance(likelihood, CorrelatedGaussian):
        noise_fits = not system.by_group
    else:
        noise = likelihood.get_submodule("noise")
        noise_fits = noise.shape == system.own.shape[:1] and not noise.has_learned_prior
    coefficients = [system.own, system.cross, *(term.coefficient for term in others)]
    return names[0] if noise_fits and all(map(is_conjugate, coefficients)) else None


def _system_blocks(model: Model, panel: Panel, name: str, chains: int) -> list[Block]:
    system, likelihood = model.terms[name], model.likelihood
    full = isinstance(likelihood, CorrelatedGaussian)
    _require_memory(model, panel, system, chains, full)
    equations = Equations(model, model.prepare(panel), name)
    main = (
        CorrelatedSystemBlock(equations, likelihood.covariance)
        if full
        else SystemBlock(equations, likelihood.noise)
    )  # type: ignore[arg-type]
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
