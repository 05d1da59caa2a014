"""The methods of `torchdemand.fit`, by name."""

import dataclasses
import inspect
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, cast

from torchdemand.core import random
from torchdemand.core.jit.compiled import falling_back
from torchdemand.core.overrides import overrides
from torchdemand.core.param import undeclared_weights
from torchdemand.core.runtime import default_device, first_order, unvalidated
from torchdemand.core.threads import one_thread
from torchdemand.data.panel import Panel
from torchdemand.errors import choose, listing, suggestion, warn
from torchdemand.inference.anatomy import Anatomy, lone_obstacles, passed_over_note
from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.gibbs.plan import gibbs_obstacles
from torchdemand.inference.hmc.kernel import HMC
from torchdemand.inference.mcmc.nuts import PyroNUTS
from torchdemand.inference.mcmc.sampling import Stopping, sample
from torchdemand.inference.optimize.mode import posterior_mode
from torchdemand.inference.optimize.proximal_fit import proximal_mode
from torchdemand.inference.optimize.svi import svi
from torchdemand.inference.optimize.weights import estimate_weights, frozen
from torchdemand.inference.penalized.engine import BYPASSED as SPARSE_BYPASSED
from torchdemand.inference.penalized.engine import regress, sparse_term
from torchdemand.inference.penalized.solver import Settings, SolverName
from torchdemand.inference.prior import sample_prior
from torchdemand.inference.progress import Progress
from torchdemand.inference.pyro_draws import RedirectedSites
from torchdemand.inference.result import Result
from torchdemand.inference.signs import with_negative_elasticities
from torchdemand.inference.stores.engine import tune_baseline, variational, variational_obstacles
from torchdemand.inference.var.engine import BYPASSED as VAR_BYPASSED
from torchdemand.inference.var.engine import fit_var
from torchdemand.modules import Likelihood
from torchdemand.modules.model import Model

# A sampler is a kernel class, and any other engine is a function.
_ENGINES: dict[str, Callable[..., Any]] = {
    "hmc": HMC,
    "gibbs": Gibbs,
    "nuts": PyroNUTS,
    "svi": svi,
    "variational": variational,
    "map": posterior_mode,
    "proximal": proximal_mode,
    "coordinate": regress,
    "prior": sample_prior,
}
_SELECTORS = {"selection": (regress, SPARSE_BYPASSED), "dynamics": (fit_var, VAR_BYPASSED)}
_PYRO = {"nuts", "svi"}
_STOPPING = [field.name for field in dataclasses.fields(Stopping)]
_THREADED_CELLS = 20_000


def resolve(
    model: Model, panel: Panel, method: str, options: dict[str, Any]
) -> tuple[str, list[str]]:
    """The method to run, once its options are known to be valid, and why none is faster.

    A large demand system has no Gibbs steps, so a request for them gets its own engine, and loses
    the `options` that only a sampler has.
    """
    passed_over: list[str] = []
    if method == "auto" or (method == "gibbs" and model.default_method == "variational"):
        method, passed_over = _fastest(model, panel, options)
        unused = set(options) & set(_options(Gibbs)) - set(_options(variational))
        if method == "variational" and unused:
            passed_over += [f"It has no chains, so {listing(sorted(unused))} had no effect"]
            for name in unused:
                del options[name]
    known = _options(_engine(model, method))
    for name in options:
        if name not in known:
            raise TypeError(f"Method {method!r} has no option {name!r}. {suggestion(name, known)}")
    for part, base in ((model, Model), (model.likelihood, Likelihood)):
        if method != "proximal" and _selector(model) is None and overrides(part, base, "loss"):
            warn(
                f"{type(part).__name__} has a loss of its own, which only method='proximal' "
                f"reads. Method {method!r} goes by the log density."
            )
    return method, passed_over


def _fastest(model: Model, panel: Panel, options: dict[str, Any]) -> tuple[str, list[str]]:
    if (term := sparse_term(model)) is not None:
        compiled = Settings.of(term.penalty, "auto", model.device, 0, 0).compiled
        return "coordinate" if compiled else "proximal", []
    if any(param.penalty is not None for param in model.params.values()):
        return "proximal", _selection_obstacles(model)
    if model.default_method == "variational" and (found := variational_obstacles(model, panel)):
        return "gibbs", passed_over_note("the engine for large panels", found)
    if model.default_method not in ("hmc", "gibbs"):
        return model.default_method, []
    obstacles = gibbs_obstacles(Anatomy(model, panel))
    if obstacles == [] and set(options) <= set(_options(Gibbs)):
        return "gibbs", []
    return model.default_method, passed_over_note("the exact Gibbs blocks", obstacles or [])


def _selection_obstacles(model: Model) -> list[str]:
    for capability, (_, bypassed) in _SELECTORS.items():
        if model.terms_with(capability):
            obstacles = lone_obstacles(model, *bypassed)
            return passed_over_note("the solver that selects strengths", obstacles)
    return []


def _selector(model: Model) -> Any:
    """The engine for this model's one penalised term, if it has one."""
    found = [engine for name, (engine, _) in _SELECTORS.items() if model.terms_with(name)]
    return found[0] if found and not _selection_obstacles(model) else None


def _options(engine: Any) -> list[str]:
    parameters = inspect.signature(engine).parameters.values()
    known = [p.name for p in parameters if p.default is not p.empty and p.name != "solver"]
    return known + (_STOPPING if inspect.isclass(engine) else [])


@falling_back
def run(
    model: Model, panel: Panel, method: str, options: dict[str, Any], progress: Progress
) -> Result:
    engine = _engine(model, method)
    size = model.prepare(panel).target.numel() + sum(p.numel() for p in model.parameters())
    # HMC shares its chains among the threads itself.
    alone = method == "hmc" or (size < _THREADED_CELLS and sparse_term(model) is None)
    with (
        one_thread(keep=True) if alone else nullcontext(),
        default_device(model.device if method in _PYRO else None),
        random.redirected(False),
        RedirectedSites() if method in _PYRO else nullcontext(),
        first_order(),
        unvalidated(),
    ):
        if undeclared_weights(model) and method != "prior":
            estimate_weights(model, panel, progress)
        with frozen(model.eval()):
            if method not in ("prior", "variational"):
                tune_baseline(model, panel, progress)
            if inspect.isclass(engine):
                stopping = Stopping(**{k: v for k, v in options.items() if k in _STOPPING})
                own = {k: v for k, v in options.items() if k not in _STOPPING}
                result = sample(_ENGINES[method](model, **own), panel, stopping, progress)
            else:
                result = engine(model, panel, progress, **options)
            return result if method == "prior" else with_negative_elasticities(model, result)


def _engine(model: Model, method: str) -> Any:
    engine, selector = choose("method", method, _ENGINES), _selector(model)
    if selector is fit_var:
        if method != "proximal":
            raise ValueError(f"A penalised VAR has no priors for {method!r}. Use 'proximal'.")
        return fit_var
    if selector is regress:
        if method not in ("coordinate", "proximal"):
            raise ValueError(
                f"A sparse regression has no priors for {method!r}. Use 'coordinate' or 'proximal'."
            )
        return partial(regress, solver=cast(SolverName, method))
    causes = "".join(f" {each}." for each in _selection_obstacles(model))
    if method != "proximal" and any(param.penalty is not None for param in model.params.values()):
        raise ValueError(
            f"Method {method!r} cannot take a penalty. Use method='proximal', or give a prior."
            + causes
        )
    try:
        model.penalty()
    except ValueError as error:  # a strength is left to selection
        raise ValueError(f"{error}{causes}") from error
    return engine
