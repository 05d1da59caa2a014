"""Whole HMC trajectories in compiled code, with a share of the chains on each core.

A gradient is a tape of the model's small computations, the media response, and the collapse. Python
then runs once per trajectory, instead of a hundred times per step.
"""

from typing import NamedTuple

import numpy as np

from torchdemand.core.jit.algebra import copy, gather, scatter
from torchdemand.core.jit.compiled import compiled
from torchdemand.inference.collapse.arrays import Constants, workspace
from torchdemand.inference.collapse.compiled import collapse_chain
from torchdemand.inference.collapse.structure import Structure
from torchdemand.inference.hmc.compiled import drift, kick
from torchdemand.inference.tape.playing import clear, replay, replay_backward
from torchdemand.inference.tape.runs import Runs
from torchdemand.inference.tape.steps import Steps
from torchdemand.modules.media.compiled import KEPT, Inputs, Plain, feature, feature_backward


class Program(NamedTuple):
    """A posterior whose inputs are all slots of one tape."""

    tape: Steps | Runs
    prior_at: int
    media: Plain | Inputs
    settings_at: np.ndarray  # [channel, setting]
    rows_at: np.ndarray  # [row, series, period] the varying rows after the media's
    structure: Structure
    data: Constants
    first: tuple[int, int]
    nanoseconds: int  # about what one chain's gradient takes

    def run(self, start: int, stop: int, *arguments: np.ndarray | int) -> None:
        _leapfrog(start, stop, self, *arguments)


@compiled
def _leapfrog(
    start: int,
    stop: int,
    p: Program,
    dense: np.ndarray,
    diagonal: np.ndarray,
    step: np.ndarray,  # [chain, 1]
    steps: int,
    moving: np.ndarray,  # [3, chain, dimension]: position, gradient and momentum
    density: np.ndarray,
) -> None:
    s, (channels, length) = p.structure, p.media.spend.padded.shape
    slots, d_slots = p.tape.slots.copy(), np.empty(len(p.tape.slots))
    settings, d_row = np.empty(p.settings_at.shape), np.empty(p.settings_at.shape[1])
    scratch, slopes = np.empty(length), np.empty((channels, KEPT, length))
    rows = np.empty((channels + len(p.rows_at), *p.data.mask.shape))
    traced, traced_at, tape = rows[channels:].ravel(), p.rows_at.ravel(), p.tape
    no_local, no_shared = np.zeros(s.local_at.shape[1:]), np.zeros(len(s.shared_row))
    work = workspace(s, p.data, len(rows))
    for chain in range(start, stop):
        x = moving[0, chain]
        grad = moving[1, chain]
        momentum = moving[2, chain]
        size = step[chain, 0]
        for index in range(steps):
            kick(dense, diagonal, grad, size if index else 0.5 * size, momentum)
            drift(dense, diagonal, momentum, size, x)
            copy(x, slots)
            replay(tape, 0, slots)
            clear(tape, d_slots)
            d_slots[p.prior_at] = 1
            gather(slots, traced_at, traced)
            for c in range(channels):
                gather(slots, p.settings_at[c], settings[c])
                feature(p.media, c, settings[c], scratch, slopes[c], rows[c])
            # The rows are overwritten by their gradient.
            density[chain] = slots[p.prior_at] + collapse_chain(
                s, p.data, work, rows, slots, p.first, no_local, no_shared, rows, d_slots
            )
            for c in range(channels):
                feature_backward(p.media, c, settings[c], slopes[c], rows[c], scratch, d_row)
                scatter(d_row, p.settings_at[c], d_slots)
            scatter(traced, traced_at, d_slots)
            replay_backward(tape, 0, slots, d_slots)
            copy(d_slots[: len(x)], grad)
        kick(dense, diagonal, grad, 0.5 * size, momentum)
