"""The tensors that a model computes its loss from."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchdemand.modules.term import Data


@dataclass(eq=False)
class Batch:
    """The tensors that one model has prepared from a panel, or from some of its series."""

    terms: dict[str, Data]
    usable: Tensor  # [series, period] every term has its inputs
    observed: Tensor  # [series, period] usable, and the target is known
    target: Tensor  # [series, period] scaled, and zero where not observed
    cut_off: bool = False  # it lacks training rows that its own rows depend on
    series: Tensor | None = None  # which of the model's series it holds, if not all
    caches: dict[str, dict[str, Any]] = field(default_factory=dict)  # of each `select_series`
    weight: Tensor | None = None  # what makes its loss an estimate of a whole dataset's
    # These two follow from the observed cells, so `dataclasses.replace` does not copy them.
    layout: dict[str, Any] = field(init=False, default_factory=dict)  # of a moving baseline
    #: For some of the training rows: a batch and a share of its loss, which add up over such rows.
    in_training: "tuple[Batch, Tensor] | None" = field(init=False, default=None)

    def to(self, *args: Any, **kwargs: Any) -> "Batch":
        """A copy on another device or in another floating-point type, as `Module.to` gives."""
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        return self._mapped(lambda x: x.to(device, non_blocking=non_blocking), dtype)

    def pin_memory(self) -> "Batch":
        """A copy in page-locked memory. A `DataLoader` with `pin_memory=True` calls this."""
        return self._mapped(Tensor.pin_memory, None)

    def _mapped(self, move: Callable[[Tensor], Tensor], dtype: torch.dtype | None) -> "Batch":
        def converted(x: Any) -> Any:
            if isinstance(x, Batch):
                return x._mapped(move, dtype)
            return move(x).to(dtype) if dtype and x.is_floating_point() else move(x)

        mapped = copy.copy(self)
        for name, value in vars(self).items():
            change = move if name == "layout" else converted  # a layout stays in float64
            setattr(mapped, name, tree_map_only((Tensor, Batch), change, value))
        return mapped
