"""The collapsed likelihood inside a compiled trajectory."""

from typing import Any, NamedTuple

import numpy as np

from torchdemand.core.jit.algebra import gather, scatter
from torchdemand.core.jit.compiled import no_allocation
from torchdemand.inference.collapse.arrays import Constants, workspace
from torchdemand.inference.collapse.compiled import collapse_chain
from torchdemand.inference.collapse.structure import Structure
from torchdemand.inference.compiled.tape.interpreter import Replay


class CollapsedLikelihood(NamedTuple):
    """Its `structure` reads the tape's slots as its sources."""

    structure: Structure
    data: Constants
    first: tuple[int, int]
    rows_at: np.ndarray  # the varying rows after the media's, flattened
    nanoseconds: int

    def workspace(self, channels: int) -> tuple[np.ndarray, Any]:
        structure, cells = self.structure, self.data.mask
        rows = np.empty((channels + len(self.rows_at) // cells.size, *cells.shape))
        from_tape = rows[channels:].reshape(-1)
        no_seeds = np.zeros(structure.local_at.shape[1:]), np.zeros(len(structure.shared_row))
        return rows, (workspace(structure, self.data, len(rows)), from_tape, no_seeds)


@no_allocation
def collapsed_log_density(
    likelihood: CollapsedLikelihood, run: Replay, rows: np.ndarray, scratch: Any
) -> float:
    work, from_tape, no_seeds = scratch
    slots, d_slots = run.slots, run.d_slots
    structure, data, first = likelihood.structure, likelihood.data, likelihood.first
    gather(slots, likelihood.rows_at, from_tape)
    density = collapse_chain(structure, data, work, first, (rows, slots), no_seeds, (rows, d_slots))
    scatter(from_tape, likelihood.rows_at, d_slots)
    return density
