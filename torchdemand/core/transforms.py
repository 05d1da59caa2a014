"""Code that runs under `torch.compile`, `torch.func` or `torch.inference_mode`."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch.autograd import forward_ad


def is_transformed() -> bool:
    """Whether tensors may be stand-ins, whose values cannot be read and must not be kept."""
    if torch.compiler.is_compiling():
        return True
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


@contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Leave `torch.func` and inference mode, so that the block's tensors can be used later on."""
    tracking = torch.is_grad_enabled()
    with (
        torch._C._DisableFuncTorch(),
        # This also resets autograd's threads, so it is only entered where it is needed.
        torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext(),
        torch.set_grad_enabled(tracking),
    ):
        yield
