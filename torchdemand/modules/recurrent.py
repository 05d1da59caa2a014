"""Gradients through `nn.RNN`, `nn.LSTM` and `nn.GRU` in every mode, on every device.

cuDNN keeps what a backward pass needs only in training mode, and has no second derivative. Neither
it nor the CPU's fused kernels work under all of `torch.func`. Its switch is common to all threads,
so each call is redirected instead.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchdemand.core.component import Component
from torchdemand.core.runtime import FIRST_ORDER

_KERNELS = (torch.rnn_tanh, torch.rnn_relu, torch.gru, torch.lstm)


class RecurrentHost(Component):
    """A module that adapts its recurrent layers whenever it is moved or changes mode."""

    def train(self, mode: bool = True) -> Self:
        """As `nn.Module.train`.

        Args:
            mode: false for evaluation.
        """
        _adapt(self)
        return super().train(mode)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        _adapt(self)
        return super()._apply(*args, **kwargs)


def _adapt(module: nn.Module) -> None:
    for layer in module.modules():
        if isinstance(layer, nn.RNNBase) and "forward" not in vars(layer):
            layer.forward = partial(_forward, layer)


def _forward(layer: nn.RNNBase, *args: Any, **kwargs: Any) -> Any:
    transformed = torch._C._are_functorch_transforms_active()
    refused = torch.is_grad_enabled() and not (layer.training or next(layer.parameters()).is_cpu)
    if not (transformed or refused):
        return type(layer).forward(layer, *args, **kwargs)
    with _Redirected(fused=FIRST_ORDER.get() and not transformed):
        return type(layer).forward(layer, *args, **kwargs)


class _Redirected(TorchFunctionMode):
    """In this thread, the kernels run as in training without dropout if `fused`, or by steps."""

    def __init__(self, fused: bool) -> None:
        super().__init__()
        self.fused = fused

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _KERNELS:
            return func(*args, **(kwargs or {}))
        packed = not isinstance(args[3], bool)
        if self.fused:
            dropout = 5 + packed  # its position, before that of `train`
            return func(*args[:dropout], 0.0, True, *args[dropout + 2 :])
        if packed:
            return _unrolled(func, args[0], args[1].tolist(), *args[2:])
        x, *settings, batch_first = args
        x = x.transpose(0, 1) if batch_first else x
        output, *last = _unrolled(func, x.flatten(0, 1), [x.shape[1]] * len(x), *settings)
        output = output.unflatten(0, x.shape[:2])
        return output.transpose(0, 1) if batch_first else output, *last


def _unrolled(kernel: Any, x: Tensor, sizes: list[int], *settings: Any) -> tuple[Tensor, ...]:
    """The output and last states for packed rows, of which `sizes` belong to each step."""
    start, weights, biased, layers, dropout, training, both_ways = settings
    start = start if kernel is torch.lstm else [start]
    ways, last = 1 + both_ways, list[list[Tensor]]()
    count = len(weights) // (layers * ways)
    for layer in range(layers):
        x, outputs = functional.dropout(x, dropout, training and layer > 0), []
        for way in range(ways):
            own: list[Any] = list(weights[len(last) * count :][:count])
            own = own if biased else [*own[:2], None, None, *own[2:]]
            from_input, from_state, *rest = own
            steps = functional.linear(x, from_input, rest[0]).split(sizes)
            cell = partial(_cell, kernel, from_state, *rest[1:])
            order = slice(None, None, -1 if way else 1)
            output, state = _scan(cell, steps[order], [each[len(last)] for each in start])
            outputs.append(torch.cat(output[order]))
            last.append(state)
        x = torch.cat(outputs, -1)
    return x, *map(torch.stack, zip(*last, strict=True))


def _scan(
    cell: Callable[..., list[Tensor]], steps: Sequence[Tensor], state: list[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    output = []
    for step in steps:
        rows = len(step)  # the other sequences have ended, or not begun, and keep their state
        new = cell(step=step, state=[each[:rows] for each in state])
        output.append(new[0])
        pairs = zip(new, state, strict=True)
        state = new if rows == len(state[0]) else [torch.cat([a, b[rows:]]) for a, b in pairs]
    return output, state


def _cell(
    kernel: Any, weight: Tensor, bias: Any, projection: Any = None, *, step: Tensor, state: Any
) -> list[Tensor]:
    carried = functional.linear(state[0], weight, bias)
    if kernel is torch.gru:
        width = state[0].shape[-1]
        reset, keep = (step[:, :-width] + carried[:, :-width]).sigmoid().chunk(2, -1)
        new = (step[:, -width:] + reset * carried[:, -width:]).tanh()
        return [new + keep * (state[0] - new)]
    if kernel is torch.lstm:
        admit, keep, new, emit = (step + carried).chunk(4, -1)
        memory = keep.sigmoid() * state[1] + admit.sigmoid() * new.tanh()
        hidden = emit.sigmoid() * memory.tanh()
        return [hidden if projection is None else functional.linear(hidden, projection), memory]
    return [(step + carried).tanh() if kernel is torch.rnn_tanh else (step + carried).relu()]
