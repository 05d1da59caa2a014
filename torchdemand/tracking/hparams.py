"""A run's row in TensorBoard's HParams table. Importing this module imports TensorBoard.

TensorBoard keeps the first hyperparameters that it reads for a run. So the latest are also kept in
a file whose name comes first, and which tells a later call what this run has logged.
"""

import io
import json
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams

from torchdemand.core.files import write_atomically

_LATEST = "events.hparams.tfevents"
_HEADER, _FOOTER = 12, 4  # the bytes around a record


def plain(value: Any) -> bool | int | float | str:
    """A value that the table can show."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, str) or (isinstance(value, int | float) and math.isfinite(value)):
        return value
    return str(value) if isinstance(value, Path) else repr(value)[:200]


def summaries(settings: Mapping[str, Any]) -> list[Any]:
    """The start and the end of a session."""
    # `add_hparams` would also declare the table's columns, and TensorBoard would then show only
    # one run's columns. If none are declared, it gathers them from all runs.
    return list(hparams({name: plain(value) for name, value in settings.items()}, {})[1:])


def read_latest(folder: str) -> tuple[int, dict[str, Any]]:
    """The step and the user's own hyperparameters, as last given to `write_latest`."""
    with suppress(OSError, DecodeError, IndexError, ValueError):
        event = Event.FromString(Path(folder, _LATEST).read_bytes()[_HEADER:-_FOOTER])
        return event.step, json.loads(event.summary.value[0].metadata.summary_description)
    return 0, {}


def write_latest(folder: str, settings: Mapping[str, Any], step: int, own: dict[str, Any]) -> None:
    if not Path(folder).is_dir():  # a remote log
        return
    start = summaries(settings)[0]
    start.value[0].metadata.summary_description = json.dumps(own)
    event = Event(summary=start, step=step, wall_time=time.time())
    RecordWriter(buffer := io.BytesIO()).write(event.SerializeToString())
    with suppress(OSError):  # the log's own writer reports a full disk
        write_atomically(Path(folder, _LATEST), buffer.getvalue())
