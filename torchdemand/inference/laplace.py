"""The posterior mode and the curvature there, from which other engines start."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchdemand.inference.metric import Metric
from torchdemand.inference.target import Target

_STARTS = 4
_PROBES = 16
_CHUNK = 32
_ALL_DENSE = 64  # up to this dimension, series' own coordinates join the dense metric
_MOST_DENSE = 500
_LEAST_CURVATURE = 0.5  # unconstrained coordinates have priors about one unit wide


def minimize(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, **options: Any
) -> tuple[Tensor, scipy.optimize.OptimizeResult]:
    """Run a SciPy optimiser on a tensor function that returns its value and gradient."""

    def tensor(point: np.ndarray) -> Tensor:
        return torch.from_numpy(point.copy()).to(start).reshape(start.shape)

    def wrapped(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = objective(tensor(point))
        if not (value.isfinite() and grad.isfinite().all()):
            return 1e30, np.zeros_like(point)  # a large finite value makes the line search retreat
        return float(value), grad.double().cpu().numpy().ravel()

    # SciPy's BLAS threads would spin against torch's between the calls.
    with ThreadpoolController().limit(limits=1, user_api="blas"):
        result = scipy.optimize.minimize(
            wrapped, start.double().cpu().numpy().ravel(), jac=True, **options
        )
    return tensor(result.x), result


def find_mode(target: Target, iterations: int = 100, tolerance: float = 1e-6) -> Tensor:
    """The best of a few local modes, `[1, dimension]`."""

    def objective(x: Tensor) -> tuple[Tensor, Tensor]:
        density, grad = target.value_and_grad(x)
        return -density.sum(), -grad

    def climb(x: Tensor, steps: int) -> Tensor:
        options = {"maxiter": steps, "ftol": tolerance, "maxcor": 30}
        return minimize(objective, x, method="L-BFGS-B", options=options)[0]

    start = target.start()
    starts = torch.cat([start, start + 0.5 * torch.randn_like(start.expand(_STARTS - 1, -1))])
    density, grad = target.value_and_grad(starts)
    finite = density.isfinite() & grad.isfinite().all(-1)
    if not finite.any():
        raise ValueError(
            "The model's log density or its gradient is not finite at the starting values. "
            "Check custom terms and priors."
        )
    # The starts climb as one batch, which costs little more than one of them alone.
    ends = climb(starts[finite], iterations // 2)
    return climb(ends[target.value_and_grad(ends)[0].argmax()][None], iterations)


def dense_count(target: Target) -> int:
    """How many leading coordinates get a dense metric."""
    return target.dimension if target.dimension <= _ALL_DENSE else min(target.common, _MOST_DENSE)


def laplace_metric(target: Target, mode: Tensor) -> Metric:
    """The Hessian's metric at `mode`: full on the dense coordinates, else diagonal."""
    dense = dense_count(target)
    eye = torch.eye(dense, target.dimension, dtype=mode.dtype, device=mode.device)
    probes = torch.randn_like(mode.expand(_PROBES * (dense < target.dimension), -1)).sign()
    probes[:, :dense] = 0
    step = torch.finfo(mode.dtype).eps ** (1 / 3)
    products = []
    for directions in torch.cat([eye, probes]).split(_CHUNK):
        ahead, behind = (target.value_and_grad(mode + s * directions)[1] for s in (step, -step))
        products.append(((behind - ahead) / (2 * step)).nan_to_num(0, 0, 0))
    product = torch.cat(products)
    hessian = product[:dense, :dense].double()
    values, vectors = torch.linalg.eigh(0.5 * (hessian + hessian.T))
    factor = vectors * values.abs().clamp_min(_LEAST_CURVATURE).rsqrt()
    diagonal = (product[dense:] * probes).mean(0)[dense:].abs().clamp_min(_LEAST_CURVATURE)
    return Metric(factor.to(mode.dtype), diagonal.rsqrt())
