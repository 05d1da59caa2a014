"""A fit's results in TensorBoard, under the same tags however it was trained."""

import math
import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict
from typing import Any

from torchdemand.core.component import arguments_of
from torchdemand.data.panel import Panel
from torchdemand.tracking.holdout import Holdout, check_holdout, holdout_scores


def log_fit(
    fit: Any, to: Any, holdout: Holdout, step: int | None, hparams: Mapping[str, Any] | None
) -> dict[str, float]:
    """Do what `Fit.log` describes."""
    holdout = check_holdout(holdout, fit.model, fit.panel, to)
    numbers = results_of(fit, holdout)
    if not isinstance(to, str | os.PathLike):
        write_results(to, fit, numbers, step, hparams)
        return numbers
    from torchdemand.tracking.event_log import EventLog

    with closing(EventLog(os.fspath(to))) as writer:
        write_results(writer, fit, numbers, step, hparams)
    return numbers


def results_of(fit: Any, holdout: Holdout) -> dict[str, float]:
    numbers = {f"final/{k}": v for k, v in asdict(fit.diagnostics).items()}
    if holdout is not None:
        numbers |= {f"holdout/{k}": v for k, v in holdout_scores(fit, holdout).items()}
    return {
        k: float(v) for k, v in numbers.items() if isinstance(v, int | float) and math.isfinite(v)
    }


def write_results(
    writer: Any,
    fit: Any,
    numbers: dict[str, float],
    step: int | None = None,
    hparams: Mapping[str, Any] | None = None,
) -> None:
    from torch.utils.tensorboard import summary

    arguments = {k: v for k, v in arguments_of(fit.model).items() if not isinstance(v, Panel)}
    settings = {"model": type(fit.model).__name__} | arguments | fit.settings | dict(hparams or {})
    plain = {
        k: v if isinstance(v, bool | int | float | str) else repr(v)[:200]
        for k, v in settings.items()
    }
    # `add_hparams` would also declare the table's columns, and TensorBoard would then show only
    # one run's columns. If none are declared, it gathers them from all runs.
    for each in summary.hparams(plain, numbers)[1:]:
        writer._get_file_writer().add_summary(each)
    for name, value in numbers.items():
        writer.add_scalar(name, value, step)
