"""The listener that turns an engine's progress into a bar and TensorBoard summaries."""

import os
import sys
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchdemand.core.jit.compiled import on_first_compile
from torchdemand.core.param import undeclared_weights
from torchdemand.inference.mcmc.recorder import monitored
from torchdemand.inference.progress import Progress
from torchdemand.modules.model import Model
from torchdemand.report.overview import main_figures
from torchdemand.tracking.holdout import Holdout
from torchdemand.tracking.results import left_out_on_error, write_results

_STEPS_PER_READ = 50
_REDIRECTED_REDRAW_SECONDS = 30
_MOST_HISTOGRAM_VALUES = 100_000
_MOST_SEPARATE_HISTOGRAMS = 16
_COMPILING = "Compiling this model's kernels, which takes some seconds. Later fits reuse them"


def progress_bar(**options: Any) -> Any:
    """A tqdm bar. It is seldom redrawn in a file or a pipe, which keeps every version."""
    seconds = _REDIRECTED_REDRAW_SECONDS
    if "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)():
        options |= {"delay": 1, "mininterval": 0.1}
    else:
        options |= {"delay": seconds, "mininterval": seconds, "file": _RedirectedStderr()}
    return tqdm(leave=False, maxinterval=seconds, **options)


class _RedirectedStderr:
    """Standard error, ignoring failures to write, since it may be a file on a full disk."""

    def __init__(self) -> None:
        self.encoding = getattr(sys.stderr, "encoding", None)

    def write(self, text: str) -> None:
        with suppress(OSError):
            print(text, end="", file=sys.stderr, flush=True)


class Tracker(Progress):
    """Shows a bar, and writes TensorBoard events if given a folder."""

    def __init__(self, model: Model, bar: bool, log_dir: str | os.PathLike[str] | None) -> None:
        self.params, self.weights, self.show_bar = model.params, undeclared_weights(model), bar
        self.bar: Any = None
        self.writer: Any = None
        self.steps, self.pending = 0, list[tuple[int, Mapping[str, Tensor | float]]]()
        if log_dir is not None:
            from torchdemand.tracking.event_log import EventLog

            self.writer = EventLog(os.fspath(log_dir))
        self.compile_listener = ExitStack()
        if bar:
            self.compile_listener.enter_context(on_first_compile(lambda: self.say([_COMPILING])))

    def say(self, notes: list[str]) -> None:
        """Print each note as a sentence, unless progress is hidden."""
        for note in notes if self.show_bar else []:
            with suppress(OSError):
                tqdm.write(f"{note}.", file=sys.stderr)

    def phase(self, name: str, steps: int | None) -> None:
        if not self.show_bar:
            return
        if self.bar is not None and self.bar.desc == name:
            self.bar.total = steps
            return
        self._close_bar()
        self.bar = progress_bar(desc=name, total=steps)

    def step(self, stats: Mapping[str, Tensor | float]) -> None:
        self.steps += 1
        if self.bar is not None:
            self.bar.update()
        if self.writer is not None:
            # Read in batches, since each read of a GPU tensor waits for the device.
            self.pending.append((self.steps, stats))
            if len(self.pending) >= _STEPS_PER_READ:
                self._log_pending()
            self.writer.flush_if_due()

    def check(self, metrics: Mapping[str, float], draws: Mapping[str, Tensor]) -> None:
        if self.bar is not None:
            self.bar.set_postfix({name: f"{x:.4g}" for name, x in metrics.items()}, refresh=False)
        if self.writer is None:
            return
        for name, value in metrics.items():
            self.writer.add_scalar(f"convergence/{name}", value, self.steps)
        for name, values in draws.items():
            param = self.params[name]
            entries = monitored(param)
            flat = values.reshape(len(values) * values.shape[1], -1)
            flat = flat if flat.shape[1] == len(entries) else flat[:, entries]
            flat = param.in_units(flat, entries).cpu()
            separate = flat.shape[1] <= _MOST_SEPARATE_HISTOGRAMS
            tags = param.names(name, entries) if separate else [name]
            for tag, each in zip(tags, flat.T if separate else [flat.flatten()], strict=True):
                thinned = each[:: len(each) // _MOST_HISTOGRAM_VALUES + 1].double().numpy()
                self.writer.add_histogram(f"parameters/{tag}", thinned, self.steps, bins=40)

    def finish(self, fit: Any, holdout: Holdout, seconds: float) -> None:
        """Log the figures, and the hyperparameters with the results."""
        with left_out_on_error("figures"):
            for name, weight in self.weights.items():
                values = weight.detach().double().cpu().numpy()
                self.writer.add_histogram(f"weights/{name}", values, self.steps, bins=40)
            for name, figure in main_figures(fit).items():
                self.writer.add_figure(f"figures/{name}", figure, self.steps, close=False)
        if isinstance(holdout, int):
            self._close_bar()
            self.say([f"Fitting again without the last {holdout} period(s), to score them"])
        write_results(self.writer, fit, holdout, 0, None, {"seconds": seconds})

    def close(self) -> None:
        self.compile_listener.close()
        self._close_bar()
        if self.writer is not None:
            self._log_pending()
            self.writer.close()

    def _close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def _log_pending(self) -> None:
        for step, stats in self.pending:
            for name, value in stats.items():
                if isinstance(value, Tensor):
                    value = float(value.sum() if value.dtype == torch.bool else value.mean())
                tag = "divergences" if name == "diverging" else name
                self.writer.add_scalar(f"fit/{tag}", value, step)
        self.pending = []
