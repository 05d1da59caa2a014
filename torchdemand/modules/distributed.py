"""Training under torch's `DistributedDataParallel`.

It averages gradients only after a call of its own `forward`. But a model is usually trained by
`model.loss`, which would leave each process to its own gradients, with no error.
"""

import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchdemand.modules.predictor import Predictor

_WRAPPERS: weakref.WeakSet[DistributedDataParallel] = weakref.WeakSet()


def share_gradients(model: nn.Module, loss: Tensor) -> None:
    """If the model is wrapped, have the wrapper average the gradients in the backward pass."""
    for wrapper in _WRAPPERS if loss.requires_grad else ():
        if wrapper.module is model and wrapper.require_backward_grad_sync:
            # This sends nothing, so a single process may still compute a loss to print it.
            wrapper.reducer.prepare_for_backward([loss] * wrapper.find_unused_parameters)


def bypasses_wrapper(model: nn.Module) -> bool:
    """Whether a wrapped model is being called directly, so that a compiled graph must break."""
    is_wrapped = any(wrapper.module is model for wrapper in _WRAPPERS)
    return is_wrapped and DistributedDataParallel._get_active_ddp_module() is None


bypasses_wrapper._dynamo_marked_constant = True  # type: ignore[attr-defined]


def mean_over_processes(loss: Tensor, params: Iterable[Tensor]) -> Tensor:
    """The loss that goes with these parameters' gradients, which may have been averaged."""
    for wrapper in _WRAPPERS:
        if {id(x) for x in params} & {id(x) for x in wrapper.parameters()}:
            torch.distributed.all_reduce(total := loss.clone(), group=wrapper.process_group)
            return total / wrapper.process_group.size()
    return loss


def _note_wrapper(parent: nn.Module, name: str, child: Any) -> None:
    if isinstance(parent, DistributedDataParallel) and isinstance(child, Predictor):
        _WRAPPERS.add(parent)


nn.modules.module.register_module_module_registration_hook(_note_wrapper)
