"""The posterior mode and the curvature there, from which other engines start."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core import random
from torchdemand.core.curvature import HessianProbe
from torchdemand.core.minimize import minimize
from torchdemand.core.param import Param
from torchdemand.inference.hmc.metric import Metric
from torchdemand.inference.rescaling import Rescaling
from torchdemand.inference.target import Target

_STARTS = 4
_RESCALINGS = 2
_POLISHES, _STALLED = 5, 5.0  # the rounds, and the gain in log density that is worth one
_PROBES = 16
_MOST_EXACT = 32  # elements of a parameter; a larger one gets this many random probes
_ALL_DENSE = 64  # up to this dimension, series' own coordinates join the dense metric
_LEAST_CURVATURE = 0.5  # unconstrained coordinates have priors about one unit wide


def marginal_mode(
    target: Target, iterations: int = 100, tolerance: float = 1e-6, start: Tensor | None = None
) -> Tensor:
    """The mode, after giving a `Rescaling` to each normal coefficient whose prior is learned."""
    learned = [param for param in target.free if param.has_learned_prior and param.is_gaussian]
    learned = [param for param in learned if param not in target.unscalable]
    x = target.start() if start is None else start
    for param in learned:
        x = target.rescale(x, Rescaling(param, 0 * param.start, 0 * param.start))
    x = find_mode(target, iterations, tolerance, x)
    for _ in range(max(_RESCALINGS * bool(learned), target.refinements)):
        target.refine(x)
        # A parent's approximation depends on its children's coordinates, so they come first.
        for param in reversed(learned):
            x = target.rescale(x, _approximation(target, x, param))
        x = _ascend(target, x, 2 * iterations, tolerance)
    return x


def _approximation(target: Target, x: Tensor, param: Param) -> Rescaling:
    """A rescaling from the Hessian's diagonal, which random probes estimate if it is long."""
    value, size = target.unpack(x)[0][param], param.shape.numel()
    if size <= _MOST_EXACT:
        probes = torch.eye(size, dtype=x.dtype, device=x.device)
    else:
        probes = random.randn_like(x.new_empty(_MOST_EXACT, size)).sign()
    probes, step = probes.reshape(-1, *param.shape), torch.finfo(x.dtype).eps ** (1 / 3)

    def gradient(values: Tensor) -> Tensor:
        return -target.slope(x.expand(len(values), -1), param, values)

    grad = gradient(value)
    precision = HessianProbe(gradient, value, probes, step, grad).diagonal()
    precision = precision.nan_to_num(0, 0, 0).clamp_min(0)
    linear = (precision * value - grad)[0].nan_to_num(0, 0, 0)
    return Rescaling(param, precision, linear * (precision > 0))


def _ascend(target: Target, start: Tensor, steps: int, tolerance: float) -> Tensor:
    count, rest = target.dimension - target.unsearched, (0, target.unsearched)

    def objective(x: Tensor) -> tuple[Tensor, Tensor]:
        density, grad = target.value_and_grad(pad(x, rest))
        return -density.sum(), -grad[:, :count]

    options = {"maxiter": steps, "ftol": tolerance, "maxcor": 30}
    return pad(minimize(objective, start[:, :count], method="L-BFGS-B", options=options)[0], rest)


def find_mode(
    target: Target, iterations: int = 100, tolerance: float = 1e-6, start: Tensor | None = None
) -> Tensor:
    """The best of a few local modes, `[1, dimension]`."""
    start = target.start() if start is None else start
    starts = torch.cat([start, start + 0.5 * random.randn_like(start.expand(_STARTS - 1, -1))])
    density, grad = target.value_and_grad(starts)
    finite = density.isfinite() & grad.isfinite().all(-1)
    if not finite.any():
        raise ValueError(
            "The model's log density or its gradient is not finite at the starting values. "
            "Check custom terms and priors."
        )
    # The starts climb as one batch, which costs little more than one of them alone.
    ends = _ascend(target, starts[finite], iterations // 2, tolerance)
    best = ends[target.value_and_grad(ends)[0].argmax()][None]
    return _ascend(target, best, iterations, tolerance)


def polished(target: Target, mode: Tensor, metric: Metric) -> Tensor | None:
    """A better mode, if the search stalled well short of one, as it can where noise is tiny.

    It climbs on in the coordinates that the curvature whitens.
    """
    if target.unsearched or dense_count(target) < target.dimension:
        return None
    start = mode

    def objective(z: Tensor) -> tuple[Tensor, Tensor]:
        density, grad = target.value_and_grad(mode + metric.unwhiten(z))
        return -density.sum(), -metric.whiten_gradient(grad)

    for _ in range(_POLISHES):
        if objective(0 * mode)[1].square().sum() < 2 * _STALLED:
            break
        z = minimize(objective, 0 * mode, method="L-BFGS-B", options={"maxiter": 40})[0]
        mode = mode + metric.unwhiten(z)
        metric = laplace_metric(target, mode)
    return None if mode is start else mode


def dense_count(target: Target) -> int:
    """How many leading coordinates get a dense metric."""
    if target.dimension <= _ALL_DENSE and not target.unsearched:
        return target.dimension
    return min(target.common, target.most_dense)


def laplace_metric(target: Target, mode: Tensor) -> Metric:
    """The Hessian's metric at `mode`: full on the dense coordinates, else diagonal."""
    dense = dense_count(target)
    eye = torch.eye(dense, target.dimension, dtype=mode.dtype, device=mode.device)
    probes = random.randn_like(mode.expand(_PROBES * (dense < target.dimension), -1)).sign()
    probes[:, :dense] = 0
    step = torch.finfo(mode.dtype).eps ** (1 / 3)
    probe = HessianProbe(
        lambda x: -target.value_and_grad(x)[1], mode, torch.cat([eye, probes]), step
    )
    product = probe.products().nan_to_num(0, 0, 0)
    hessian = product[:dense, :dense].double()
    values, vectors = torch.linalg.eigh(0.5 * (hessian + hessian.T))
    factor = vectors * values.abs().clamp_min(_LEAST_CURVATURE).rsqrt()
    diagonal = (product[dense:] * probes).mean(0)[dense:].abs().clamp_min(_LEAST_CURVATURE)
    return Metric(factor.to(mode.dtype), diagonal.rsqrt())
