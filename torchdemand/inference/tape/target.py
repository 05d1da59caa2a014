"""A posterior that has nothing to integrate out, with all of its density on one tape."""

from typing import NamedTuple

import numpy as np

from torchdemand.core.jit.algebra import copy
from torchdemand.core.jit.compiled import compiled_no_allocation, enabled
from torchdemand.core.param import substitute
from torchdemand.core.runtime import unvalidated
from torchdemand.inference.hmc.compiled import drift, kick
from torchdemand.inference.tape.recording import Tape
from torchdemand.inference.tape.runs import Runs, clear, replay, replay_backward
from torchdemand.inference.target import Target
from torchdemand.modules.model import Model
from torchdemand.modules.predictor import Batch

_MOST_CELLS = 20_000  # beyond that, torch's overhead no longer dominates


class Program(NamedTuple):
    tape: Runs
    density_at: int
    nanoseconds: int

    def run(self, start: int, stop: int, *arguments: np.ndarray | int) -> None:
        slots = self.tape.slots.copy()
        _leapfrog(start, stop, self, slots, np.zeros(len(slots)), *arguments)


class TapedTarget(Target):
    """It runs in torch where the model cannot be recorded."""

    def __init__(self, model: Model, batch: Batch) -> None:
        super().__init__(model, batch)
        is_small = batch.target.numel() <= _MOST_CELLS
        self.compilable = enabled() and batch.target.is_cpu and is_small

    @unvalidated()
    def _traced_program(self) -> Program:
        assert self._fixed is not None
        tape = Tape(self.dimension, vectorised=True)
        values, pieces = self._unpack(tape.inputs[None])
        with substitute(values):
            density = self.model.log_likelihood(self.batch).sum() + self.model.log_calibration()
            density = density + self._fixed.value(tape.inputs[None])
            at = int(tape.slots(self._add_log_prior(density, values, pieces))[0])
        runs = tape.finished()
        assert isinstance(runs, Runs)
        return Program(runs, at, 2 * int(runs.rows[:, 4].sum()))


@compiled_no_allocation
def _leapfrog(
    start: int,
    stop: int,
    p: Program,
    slots: np.ndarray,
    d_slots: np.ndarray,
    dense: np.ndarray,
    diagonal: np.ndarray,
    step: np.ndarray,
    steps: int,
    moving: np.ndarray,
    density: np.ndarray,
) -> None:
    for chain in range(start, stop):
        x, grad, momentum = moving[0, chain], moving[1, chain], moving[2, chain]
        size = step[chain, 0]
        for index in range(steps):
            kick(dense, diagonal, grad, size if index else 0.5 * size, momentum)
            drift(dense, diagonal, momentum, size, x)
            copy(x, slots)
            replay(p.tape, 0, slots)
            clear(p.tape, d_slots)
            d_slots[p.density_at] = 1
            replay_backward(p.tape, 0, slots, d_slots)
            copy(d_slots[: len(x)], grad)
        kick(dense, diagonal, grad, 0.5 * size, momentum)
        density[chain] = slots[p.density_at]
