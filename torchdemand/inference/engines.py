"""The methods of `torchdemand.fit`, by name."""

import dataclasses
import inspect
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, cast

from torchdemand.core.runtime import default_device, first_order, unvalidated
from torchdemand.core.threads import one_thread
from torchdemand.data.panel import Panel
from torchdemand.errors import choose, suggestion
from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.hmc.kernel import HMC
from torchdemand.inference.mcmc.nuts import PyroNUTS
from torchdemand.inference.mcmc.sampling import Stopping, sample
from torchdemand.inference.optimize.mode import posterior_mode
from torchdemand.inference.optimize.proximal_fit import proximal_mode
from torchdemand.inference.optimize.svi import svi
from torchdemand.inference.penalized.engine import regress, sparse_term
from torchdemand.inference.penalized.solver import Settings, SolverName
from torchdemand.inference.prior import sample_prior
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Result
from torchdemand.inference.var.engine import fit_var, var_name
from torchdemand.modules.model import Model

_ENGINES: dict[str, Callable[..., Any]] = {
    "hmc": HMC,
    "gibbs": Gibbs,
    "nuts": PyroNUTS,
    "svi": svi,
    "map": posterior_mode,
    "proximal": proximal_mode,
    "coordinate": regress,
    "prior": sample_prior,
}
_PYRO = {"nuts", "svi"}
_STOPPING = [field.name for field in dataclasses.fields(Stopping)]
_THREADED_CELLS = 20_000


def resolve(model: Model, method: str, device: Any, options: dict[str, Any]) -> str:
    """The method to run, once its options are known to be valid."""
    term = sparse_term(model)
    if term is not None and method == "auto":
        method = (
            "coordinate" if Settings.of(term.penalty, "auto", device, 0, 0).compiled else "proximal"
        )
    penalized = any(param.penalty is not None for param in model.params.values())
    if method == "auto":
        method = "proximal" if penalized else model.default_method
    engine = _engine(model, method)
    parameters = inspect.signature(engine).parameters.values()
    known = [p.name for p in parameters if p.default is not p.empty and p.name != "solver"]
    known += _STOPPING if _is_sampler(engine) else []
    for name in options:
        if name not in known:
            raise TypeError(f"Method {method!r} has no option {name!r}. {suggestion(name, known)}")
    return method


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
        first_order(),
        unvalidated(),
    ):
        if not _is_sampler(engine):
            return engine(model, panel, progress, **options)
        stopping = Stopping(**{k: v for k, v in options.items() if k in _STOPPING})
        kernel = engine(model, **{k: v for k, v in options.items() if k not in _STOPPING})
        return sample(kernel, panel, stopping, progress)


def _is_sampler(engine: Any) -> bool:
    return inspect.isclass(engine)


def _engine(model: Model, method: str) -> Any:
    engine = choose("method", method, _ENGINES)
    if var_name(model) is not None:
        if method != "proximal":
            raise ValueError(f"A penalised VAR has no priors for {method!r}. Use 'proximal'.")
        return fit_var
    if sparse_term(model) is not None:
        if method not in ("coordinate", "proximal"):
            raise ValueError(
                f"A sparse regression has no priors for {method!r}. Use 'coordinate' or 'proximal'."
            )
        return partial(regress, solver=cast(SolverName, method))
    if method != "proximal" and any(param.penalty is not None for param in model.params.values()):
        raise ValueError(
            f"Method {method!r} cannot take a penalty. Use method='proximal', or give a prior."
        )
    return engine
