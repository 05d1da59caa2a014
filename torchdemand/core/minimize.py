"""SciPy's optimisers on functions of tensors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor


def minimize(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, **options: Any
) -> tuple[Tensor, scipy.optimize.OptimizeResult]:
    """Run a SciPy optimiser on a tensor function that returns its value and gradient."""

    def tensor(point: np.ndarray) -> Tensor:
        return torch.from_numpy(point.copy()).to(start).reshape(start.shape)

    def wrapped(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = objective(tensor(point))
        # One copy, since each makes an accelerator wait.
        both = torch.cat([value.double().reshape(1), grad.double().flatten()]).cpu().numpy()
        if not np.isfinite(both).all():
            return 1e30, np.zeros_like(point)  # a large finite value makes the line search retreat
        return float(both[0]), both[1:]

    # SciPy's BLAS threads would spin against torch's between the calls.
    with _thread_pools().limit(limits=1, user_api="blas"):
        result = scipy.optimize.minimize(
            wrapped, start.double().cpu().numpy().ravel(), jac=True, **options
        )
    return tensor(result.x), result


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Finding them means looking through every library that is loaded."""
    return ThreadpoolController()
