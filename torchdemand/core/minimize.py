"""SciPy's optimisers on functions of tensors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

_NOT_FINITE = 1e30  # a large finite value makes the line search retreat


def minimize(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, **options: Any
) -> tuple[Tensor, scipy.optimize.OptimizeResult]:
    """Run a SciPy optimiser on a tensor function that returns its value and gradient."""

    def to_tensor(point: np.ndarray) -> Tensor:
        return torch.from_numpy(point.copy()).to(start).reshape(start.shape)

    def numpy_objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = objective(to_tensor(point))
        # Copy both to the CPU at once, since each copy synchronises with the accelerator.
        both = torch.cat([value.double().reshape(1), grad.double().flatten()]).cpu().numpy()
        if not np.isfinite(both).all():
            return _NOT_FINITE, np.zeros_like(point)
        return float(both[0]), both[1:]

    # Use one BLAS thread, since idle ones busy-wait and take cores from torch.
    with _thread_pools().limit(limits=1, user_api="blas"):
        flat = start.double().cpu().numpy().ravel()
        result = scipy.optimize.minimize(numpy_objective, flat, jac=True, **options)
    if result.fun >= _NOT_FINITE:  # SciPy takes the stand-in's zero gradient for a minimum
        result.update(success=False, fun=np.inf, message="The value or gradient is not finite.")
    return to_tensor(result.x), result


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Cached, since finding the thread pools scans every loaded library."""
    return ThreadpoolController()
