"""The posterior mode, by bounded quasi-Newton steps from several starts."""

from dataclasses import dataclass
from functools import partial

import scipy.optimize
import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.component import copy_of
from torchdemand.core.curvature import HessianProbe
from torchdemand.core.minimize import minimize
from torchdemand.core.param import Param, params_of
from torchdemand.core.prior import GaussianPrior
from torchdemand.data.panel import Panel
from torchdemand.errors import check_count, check_flag, choose
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Result, optimality
from torchdemand.inference.starts import starting_values
from torchdemand.inference.target import Target
from torchdemand.modules.model import Model

_OPTIMIZERS = {"lbfgsb": "L-BFGS-B", "sqp": "SLSQP"}
_MARGIN = 1e-6  # how far inside an open bound the search stays
_ROUNDS = 5
_MOST_FOR_EXACT_CURVATURE = 512
_PROBES = 32


def learned_scales(model: Model) -> list[str]:
    """The priors' learned scales. The joint density can grow without bound as they shrink."""
    priors = [param.prior for param in model.params.values() if param.prior is not None]
    hyper = {param for prior in priors for param in params_of(prior).values()}
    for term in model.terms_with("process").values():
        hyper |= {p for p in params_of(term).values() if term.calibrated and not p.bulky}
    locations = {param for prior in priors for param in prior.location_params()}
    return [name for name, param in model.params.items() if param in hyper - locations]


def as_one_draw(model: Model, values: dict[str, Tensor]) -> dict[str, Tensor]:
    """A point estimate as a `Result` holds it, in the model's dtype."""
    names = [name for name, param in model.params.items() if not param.auxiliary]
    return {name: values[name].detach()[None, None].to(model.dtype).clone() for name in names}


def posterior_mode(
    model: Model,
    panel: Panel,
    progress: Progress,
    *,
    optimizer: str = "lbfgsb",
    starts: int = 4,
    use_priors: bool = True,
    tolerance: float = 1e-3,
    max_steps: int = 5000,
) -> Result:
    """Maximise the posterior within the parameters' bounds, in float64.

    Learned scales are held at their mode with the coefficients integrated out.

    Args:
        optimizer: "lbfgsb" or "sqp".
        use_priors: false maximises the likelihood and the hierarchical densities alone.
        tolerance: on the projected gradient, with each coordinate scaled by its curvature.
    """
    method = choose("optimizer", optimizer, _OPTIMIZERS)
    precise = copy_of(model).double()
    values = starting_values(precise, panel, check_count("starts", starts), spread=0.7)
    held = {name: values[name][:1] for name in learned_scales(precise)}
    use_priors = check_flag("use_priors", use_priors)
    target = Target(precise, panel, bounded=True, jacobian=False, held=held, prior=use_priors)
    search = _Search(target, method, tolerance, check_count("max_steps", max_steps), progress)
    progress.phase("map", None)
    optima = [search.run(x[None]) for x in target.position(values)]
    lowest = min(each.objective for each in optima)
    # Of the starts that reach the same optimum, report the most precise.
    tied = [each for each in optima if each.objective <= lowest + tolerance]
    best = min(tied, key=lambda each: each.gap)
    draws = as_one_draw(model, {name: x[0] for name, x in target.values(best.x).items()})
    progress.check({"objective": best.objective, "optimality": best.gap}, draws)
    return Result(draws, optimality(best.objective, best.gap, best.steps, tolerance))


@dataclass(frozen=True)
class _LocalOptimum:
    x: Tensor
    objective: float
    gap: float
    steps: int


class _Search:
    """Bounded minimisation of the negative log density from one start at a time."""

    def __init__(
        self, target: Target, method: str, tolerance: float, max_steps: int, progress: Progress
    ) -> None:
        self.target, self.method, self.progress = target, method, progress
        self.tolerance, self.max_steps = tolerance, max_steps
        lower, upper = target.bounds()
        # A signed coefficient may be exactly zero; a scale or a decay may not.
        closed = {getattr(term, "coefficient", None) for term in target.model.terms.values()}
        priors = [param.prior for param in target.free if param.prior is not None]
        closed |= {location for prior in priors for location in prior.location_params()}

        def margin_of(param: Param) -> Tensor:
            is_smooth = param.prior is None or isinstance(param.prior, GaussianPrior)
            return torch.full_like(param.raw, 0 if param in closed and is_smooth else _MARGIN)

        margin = torch.cat([margin_of(param).flatten() for param in target.free])
        self.lower, self.upper = lower + margin, upper - margin

    def run(self, x: Tensor) -> _LocalOptimum:
        """Minimise, and rescale the coordinates by their curvature whenever SciPy stops short."""
        x, steps = x.clamp(self.lower, self.upper), 0
        for attempt in range(_ROUNDS + 1):
            density, grad = self.target.value_and_grad(x)
            scale = self._coordinate_scales(x, grad)
            gap = (((x + scale**2 * grad).clamp(self.lower, self.upper) - x) / scale).abs().max()
            if gap <= self.tolerance or steps >= self.max_steps or attempt == _ROUNDS:
                break
            descend = partial(self._minimize, x, scale, self.max_steps - steps)
            x, taken = self.progress.stage(descend)
            steps += taken
        objective = float((-density).nan_to_num(torch.inf))
        return _LocalOptimum(x, objective, float(gap.nan_to_num(torch.inf)), steps)

    def _minimize(self, x: Tensor, scale: Tensor, steps: int) -> tuple[Tensor, int]:
        last = [0.0]

        def objective(z: Tensor) -> tuple[Tensor, Tensor]:
            density, grad = self.target.value_and_grad((z * scale).clamp(self.lower, self.upper))
            last[0] = -float(density)
            return -density[0], -grad * scale

        options: dict[str, float] = {"maxiter": steps, "ftol": 1e-10}
        if self.method == "L-BFGS-B":
            options |= {"ftol": 0, "gtol": 0.3 * self.tolerance, "maxcor": 40, "maxfun": 10 * steps}
        bounds = ((limit / scale).cpu().numpy() for limit in (self.lower, self.upper))
        z, result = minimize(
            objective,
            x / scale,
            method=self.method,
            bounds=scipy.optimize.Bounds(*bounds),
            options=options,
            callback=lambda _: self.progress.step({"objective": last[0]}),
        )
        return (z * scale).clamp(self.lower, self.upper), result.nit

    def _coordinate_scales(self, x: Tensor, grad: Tensor) -> Tensor:
        """One over the root of the Hessian's diagonal, by finite differences within bounds."""
        step = 1e-7 * (x[0].abs() + 1)
        step = torch.where(x[0] + step < self.upper, step, -step)

        def gradient(points: Tensor) -> Tensor:
            return self.target.value_and_grad(points.clamp(self.lower, self.upper))[1]

        if len(step) <= _MOST_FOR_EXACT_CURVATURE:
            units = torch.ones_like(step).diag()
            curvature = HessianProbe(gradient, x, units, step, grad).products().diagonal().abs()
        else:  # in many dimensions, the norms of the Hessian's rows replace the diagonal
            signs = torch.cat([random.randn_like(x).sign() for _ in range(_PROBES)])
            curvature = HessianProbe(gradient, x, signs, step, grad, chunk=1).row_norms()
        return curvature.nan_to_num(1.0).clamp(1, 1e10).rsqrt()
