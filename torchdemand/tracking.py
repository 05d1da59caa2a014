"""Progress bars and TensorBoard logs."""

import math
import os
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm.auto import tqdm

from torchdemand.core.jit.compiled import on_first_compile
from torchdemand.core.param import undeclared_weights
from torchdemand.inference.mcmc.recorder import monitored
from torchdemand.inference.progress import Progress
from torchdemand.modules.model import Model

_FLUSH_STEPS = 50
_LOG_SECONDS = 30
_HISTOGRAM_VALUES = 100_000
_SEPARATE_HISTOGRAMS = 16
_COMPILING = "Compiling this model's kernels, which takes some seconds. Later fits reuse them."


def progress_bar(**options: Any) -> Any:
    """In a file or a pipe every redrawing stays, so there it is rare."""
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    delay, interval = (1, 0.1) if is_watched else (_LOG_SECONDS, _LOG_SECONDS)
    return tqdm(leave=False, delay=delay, mininterval=interval, maxinterval=_LOG_SECONDS, **options)


class Tracker(Progress):
    """Shows a bar, and writes TensorBoard events if given a folder."""

    def __init__(self, model: Model, bar: bool, log_dir: str | os.PathLike[str] | None) -> None:
        self.params, self.weights, self.show_bar = model.params, undeclared_weights(model), bar
        self.bar: Any = None
        self.writer: Any = None
        self.steps, self.pending = 0, list[tuple[int, Mapping[str, Tensor | float]]]()
        if log_dir is not None:
            from torch.utils.tensorboard import SummaryWriter

            self.writer = SummaryWriter(os.fspath(log_dir), flush_secs=5)
        self.listening = ExitStack()
        if bar:
            self.listening.enter_context(
                on_first_compile(lambda: tqdm.write(_COMPILING, file=sys.stderr))
            )

    def say(self, notes: list[str]) -> None:
        for note in notes if self.show_bar else []:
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
            if len(self.pending) >= _FLUSH_STEPS:
                self._flush()

    def check(self, metrics: Mapping[str, float], draws: Mapping[str, Tensor]) -> None:
        if self.bar is not None:
            self.bar.set_postfix(
                {name: f"{value:.4g}" for name, value in metrics.items()}, refresh=False
            )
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
            separate = flat.shape[1] <= _SEPARATE_HISTOGRAMS
            for tag, each in (
                zip(param.names(name, entries), flat.T, strict=True)
                if separate
                else [(name, flat.flatten())]
            ):
                thinned = each[:: len(each) // _HISTOGRAM_VALUES + 1]
                self.writer.add_histogram(
                    f"parameters/{tag}", thinned.double().numpy(), self.steps, bins=40
                )

    def finish(
        self, settings: Mapping[str, Any], metrics: Mapping[str, Any], figures: Mapping[str, Figure]
    ) -> None:
        """Log the hyperparameters with the final metrics, and the figures."""
        plain = {
            k: v if isinstance(v, bool | int | float | str) else repr(v)[:200]
            for k, v in settings.items()
        }
        numbers = {
            f"final/{k}": float(v)
            for k, v in metrics.items()
            if isinstance(v, int | float) and math.isfinite(v)
        }
        # `add_hparams` would also declare the table's columns, and TensorBoard takes those from one
        # run alone. Undeclared, they are gathered from all runs.
        from torch.utils.tensorboard.summary import hparams

        for summary in hparams(plain, numbers)[1:]:
            self.writer.file_writer.add_summary(summary)
        for name, value in numbers.items():
            self.writer.add_scalar(name, value)
        for name, weight in self.weights.items():
            values = weight.detach().double().cpu().numpy()
            self.writer.add_histogram(f"weights/{name}", values, self.steps, bins=40)
        for name, figure in figures.items():
            self.writer.add_figure(f"figures/{name}", figure, self.steps, close=False)

    def close(self) -> None:
        self.listening.close()
        self._close_bar()
        if self.writer is not None:
            self._flush()
            self.writer.close()

    def _close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def _flush(self) -> None:
        for step, stats in self.pending:
            for name, value in stats.items():
                if isinstance(value, Tensor):
                    value = float(value.sum() if value.dtype == torch.bool else value.mean())
                self.writer.add_scalar(
                    f"fit/{'divergences' if name == 'diverging' else name}", value, step
                )
        self.pending = []
