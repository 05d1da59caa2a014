"""The loop that runs any kernel until its chains have converged."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchdemand.data.panel import Panel
from torchdemand.errors import check_count
from torchdemand.inference.mcmc.convergence import extremes, judge, verdict
from torchdemand.inference.mcmc.diagnostics import rhat_and_ess
from torchdemand.inference.mcmc.kernel import BatchedKernel, Stats
from torchdemand.inference.mcmc.recorder import Recorder
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Result

_FIRST_CHECK = 200


@dataclass(frozen=True)
class Stopping:
    """When a sampler stops.

    Args:
        warmup: adaptation steps per chain; by default the kernel's own.
        draws: a fixed number of draws per chain, in place of running to convergence.
        min_ess, max_rhat: the targets for every quantity; see `convergence.py`.
        max_draws: the cap on draws per chain.
    """

    warmup: int | None = None
    draws: int | None = None
    min_ess: float = 400
    max_rhat: float = 1.01
    max_draws: int = 10_000

    def __post_init__(self) -> None:
        for name, least in (("warmup", 0), ("draws", 1), ("max_draws", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        if not (self.min_ess > 0 and self.max_rhat > 1):
            raise ValueError("min_ess must be positive, and max_rhat above 1.")


@dataclass
class _Run:
    """All that a checkpoint needs to continue. `goal` is the number of draws at the next check."""

    kernel: BatchedKernel
    recorder: Recorder
    goal: int
    stats: list[Stats]
    warmed: int = 0


def sample(kernel: BatchedKernel, panel: Panel, stopping: Stopping, progress: Progress) -> Result:
    """Warm up, then draw in ever longer runs until the targets or the cap are reached."""
    warmup = kernel.default_warmup if stopping.warmup is None else stopping.warmup
    progress.phase("warm-up", warmup)
    kernel.start(panel, warmup)
    progress.say(kernel.notes)
    cap = stopping.draws or stopping.max_draws
    run = progress.resume(_Run(kernel, Recorder(kernel.module.params), min(_FIRST_CHECK, cap), []))
    kernel, recorder, stats = run.kernel, run.recorder, run.stats
    while run.warmed < warmup:
        progress.step(kernel.advance())
        run.warmed += 1
        progress.checkpoint(run)

    while True:
        goal = run.goal
        progress.phase("sampling", stopping.draws or goal)
        while len(stats) < goal:
            stats.append(kernel.advance())
            kernel.keep()
            progress.step(stats[-1])
            if len(stats) == goal or len(stats) - recorder.length == recorder.most_pending:
                recorder.add(kernel.collect())
            progress.checkpoint(run)
        traces = recorder.traces()
        rhat, ess = {}, {}
        for name, trace in traces.items():
            rhat[name], ess[name] = map(torch.from_numpy, rhat_and_ess(trace.cpu().numpy()))
        judged = judge(kernel.module, rhat, ess, stopping.min_ess, stopping.max_rhat)
        progress.check(extremes(judged), traces)
        shortfall = judged[0].shortfall
        if goal == cap or (shortfall <= 1 and stopping.draws is None):
            break
        # R-hat is noisy, so its shortfall counts for less than that of the ESS.
        by_ess = min(stopping.min_ess / extremes(judged)["min_ess"], shortfall)
        growth = np.clip(1.05 * np.fmax(by_ess, shortfall**0.5), 1.15, 3)
        run.goal = min(math.ceil(goal * (4 if stopping.draws else growth)), cap)

    by_draw = {name: torch.stack([each[name] for each in stats], 1) for name in stats[0]}
    diagnostics = verdict(judged, by_draw.get("diverging"), goal)
    diagnostics = replace(diagnostics, message=". ".join([diagnostics.message, *kernel.notes]))
    result = Result(recorder.draws(), diagnostics, rhat, ess, by_draw)
    if not recorder.large:
        return result
    thinned = {name: value[:, :: recorder.stride] for name, value in by_draw.items()}
    entries, moments = recorder.entries, recorder.moments()
    return replace(result, stats=thinned, traces=traces, entries=entries, moments=moments)
