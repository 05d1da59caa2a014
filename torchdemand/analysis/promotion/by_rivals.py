"""Every product's effect on itself and on the others at once, where rivals enter through sums.

One counterfactual changes all products. With the sums over rivals held, it gives each one's own
effect exactly. The gradient through those sums gives its effect on the others, to first order.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from torchdemand.data.panel import Panel
from torchdemand.modules.predictor import Batch
from torchdemand.modules.what_if import WhatIf


class SplitChange:
    """From the training rows to `changed`, which differs from them in these `columns`."""

    def __init__(self, what_if: WhatIf, changed: Panel, columns: list[str]) -> None:
        self.what_if, self.terms = what_if, what_if.model.terms_reading(columns)
        actual, other = list[Tensor](), list[Tensor]()
        self._prepared(what_if.panel, lambda x: actual.append(x) or x)  # type: ignore[func-returns-value]
        held = iter(actual)
        #: The batch in which each product has changed, and its rivals have not.
        self.alone = self._prepared(changed, lambda x: other.append(x) or next(held))  # type: ignore[func-returns-value]
        self._share = torch.zeros_like(what_if.actual.target).requires_grad_()
        steps = (after - before for before, after in zip(actual, other, strict=True))
        with torch.enable_grad():
            self._rivals = self._prepared(what_if.panel, lambda x: x + self._share * next(steps))

    def on_others(self, weights: list[Tensor]) -> list[Tensor]:
        """What each cell's change adds to each weighted sum of the predictor, under one draw."""
        with torch.enable_grad():
            value = sum(term(self._rivals.terms[name]) for name, term in self.terms.items())
            return [
                torch.autograd.grad((value * x).sum(), self._share, retain_graph=True)[0]
                for x in weights
            ]

    def _prepared(self, panel: Panel, swap: Callable[[Tensor], Tensor]) -> Batch:
        with self._swapping(swap):
            data = {name: term.prepare(panel) for name, term in self.terms.items()}
        return replace(self.what_if.actual, terms=self.what_if.actual.terms | data)

    @contextmanager
    def _swapping(self, swap: Callable[[Tensor], Tensor]) -> Iterator[None]:
        """Within the block, the terms' sums over rivals take what `swap` makes of their input."""
        with ExitStack() as stack:
            for term in self.terms.values():
                if hasattr(term, "rivals"):
                    hook = term.rivals.register_forward_pre_hook(lambda _, x: (swap(*x),))
                    stack.callback(hook.remove)
            yield
