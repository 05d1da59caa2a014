"""A fit's results in TensorBoard, under the same tags however it was trained."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from torchdemand.core.component import arguments_of
from torchdemand.core.files import WriteWarning
from torchdemand.core.runtime import seeded
from torchdemand.data.panel import Panel
from torchdemand.errors import check_count, warn
from torchdemand.tracking.answers import main_answers
from torchdemand.tracking.holdout import Holdout, check_holdout, holdout_scores


def log_fit(
    fit: Any, to: Any, holdout: Holdout, step: int | None, hparams: Mapping[str, Any] | None
) -> dict[str, float]:
    """Do what `Fit.log` describes."""
    from torch.utils.tensorboard import SummaryWriter

    from torchdemand.tracking import hparams as table
    from torchdemand.tracking.event_log import EventLog

    if not isinstance(to, str | os.PathLike | SummaryWriter):
        raise TypeError(f"log needs a folder or a SummaryWriter, not a {type(to).__name__}.")
    if not isinstance(hparams, Mapping | None):
        raise TypeError(f"hparams must be a dict, not a {type(hparams).__name__}.")
    if isinstance(holdout, Integral) and fit.method == "given":
        raise ValueError(
            "A number of periods needs a refit, and so a fit from td.fit. Give holdout the rows "
            "that you did not train on."
        )
    step = None if step is None else check_count("step", step, 0)
    holdout = check_holdout(holdout, fit.model, fit.panel, to)
    with ExitStack() as stack:
        writer: Any = to
        if not isinstance(to, SummaryWriter):
            writer = stack.enter_context(closing(EventLog(os.fspath(to))))
        last_step, own = table.read_latest(writer.log_dir)
        own |= {str(name): table.plain(value) for name, value in (hparams or {}).items()}
        # An earlier step would make TensorBoard drop the later ones.
        return write_results(writer, fit, holdout, last_step if step is None else step, own, {})


def write_results(
    writer: Any,
    fit: Any,
    holdout: Holdout,
    step: int,
    own: dict[str, Any] | None,
    more: Mapping[str, float],
) -> dict[str, float]:
    """Log the settings, with the user's `own`, and then the numbers, which are returned by tag."""
    from torchdemand.tracking import hparams as table

    logged: dict[str, float] = {}

    def add(numbers: Iterable[tuple[str, Any]]) -> None:
        for tag, value in numbers:
            if isinstance(value, Real) and not math.isnan(value):
                logged[tag] = float(value)
                writer.add_scalar(tag, logged[tag], step)
        writer.flush()

    with left_out_on_error("settings"):
        arguments = {k: v for k, v in arguments_of(fit.model).items() if not isinstance(v, Panel)}
        settings = {"model": type(fit.model).__name__} | arguments | fit.settings | (own or {})
        for summary in table.summaries(settings):
            writer._get_file_writer().add_summary(summary, step)
        # `td.fit` writes its settings once, so in a folder of its own they are the first too.
        if own is not None or len(list(Path(writer.log_dir).glob("*tfevents*"))) > 1:
            table.write_latest(writer.log_dir, settings, step, own or {})
        final = asdict(fit.diagnostics) | dict(more)
        add((f"final/{k}", x) for k, x in final.items() if isinstance(x, Real) and math.isfinite(x))
    with seeded(0, fit.model.device):  # logging must not change how a loop goes on
        with left_out_on_error("main answers"):
            add(main_answers(fit))
        if holdout is not None:
            # Ctrl-C in `td.fit`'s refit would otherwise lose the finished fit.
            with left_out_on_error("held-out scores", interruptible=own is None):
                # The table opens on the five metrics that sort first, and capitals do.
                add((f"Holdout/{k}", x) for k, x in holdout_scores(fit, holdout).items())
    return logged


@contextmanager
def left_out_on_error(what: str, *, interruptible: bool = False) -> Iterator[None]:
    """Turn an error into a warning, since a log is not worth a fit or a training loop."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, KeyboardInterrupt) and not interruptible:
            raise
        warn(f"The log lacks the {what}: {error!r}. The fit is not affected.", WriteWarning)
