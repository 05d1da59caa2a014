"""The methods of `torchdemand.fit`, by name."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

from torchdemand.core.runtime import default_device, threads
from torchdemand.data.panel import Panel
from torchdemand.errors import choose, suggestion
from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.hmc import HMC
from torchdemand.inference.mode import posterior_mode
from torchdemand.inference.nuts import PyroNUTS
from torchdemand.inference.prior import sample_prior
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Result
from torchdemand.inference.sampling import Stopping, sample
from torchdemand.inference.svi import svi
from torchdemand.modules.model import Model

_ENGINES: dict[str, Callable[..., Any]] = {
    "hmc": HMC,
    "gibbs": Gibbs,
    "nuts": PyroNUTS,
    "svi": svi,
    "map": posterior_mode,
    "prior": sample_prior,
}
_PYRO = {"nuts", "svi"}
_STOPPING = [field.name for field in dataclasses.fields(Stopping)]
_THREADED_CELLS = 20_000


def resolve(model: Model, method: str, options: dict[str, Any]) -> str:
    """The method to run, once its options are known to be valid."""
    method = model.default_method if method == "auto" else method
    engine = choose("method", method, _ENGINES)
    parameters = inspect.signature(engine).parameters.values()
    known = [p.name for p in parameters if p.default is not p.empty]
    known += _STOPPING if _is_sampler(engine) else []
    for name in options:
        if name not in known:
            raise TypeError(f"Method {method!r} has no option {name!r}. {suggestion(name, known)}")
    return method


def run(
    model: Model, panel: Panel, method: str, options: dict[str, Any], progress: Progress
) -> Result:
    engine: Any = _ENGINES[method]
    small = (
        model.prepare(panel).target.numel() + sum(p.numel() for p in model.parameters())
        < _THREADED_CELLS
    )
    with threads(1 if small else None), default_device(model.device if method in _PYRO else None):
        if not _is_sampler(engine):
            return engine(model, panel, progress, **options)
        stopping = Stopping(**{k: v for k, v in options.items() if k in _STOPPING})
        kernel = engine(model, **{k: v for k, v in options.items() if k not in _STOPPING})
        return sample(kernel, panel, stopping, progress)


def _is_sampler(engine: Any) -> bool:
    return inspect.isclass(engine)
