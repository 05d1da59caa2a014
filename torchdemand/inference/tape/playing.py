"""Replaying a tape of either kind."""

from torchdemand.core.jit.compiled import by_type
from torchdemand.inference.tape import runs, steps
from torchdemand.inference.tape.runs import Runs
from torchdemand.inference.tape.steps import Steps

replay = by_type({Steps: steps.replay, Runs: runs.replay})
replay_backward = by_type({Steps: steps.replay_backward, Runs: runs.replay_backward})
clear = by_type({Steps: steps.clear, Runs: runs.clear})
