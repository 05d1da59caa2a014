"""TensorBoard's event file. Importing this module imports TensorBoard, which is slow."""

import io
import os
import time
import uuid
from typing import Any

from tensorboard.compat import tf
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import SummaryWriter

from torchdemand.core.files import WriteWarning
from torchdemand.errors import warn

_FLUSH_SECONDS = 2


class EventLog(SummaryWriter):
    """A `SummaryWriter` that warns once and stops logging if it cannot write.

    It writes on the calling thread, since TensorBoard's own thread would die with a traceback.
    """

    def __init__(self, folder: str) -> None:
        super().__init__(folder)
        seconds, rest = divmod(time.time_ns(), 10**9)  # files are read in the order of their names
        name = f"events.out.tfevents.{seconds:010d}.{rest:09d}.{uuid.uuid4().hex[:12]}"
        self._file: Any = tf.io.gfile.GFile(os.path.join(self.log_dir, name), "wb")
        self._events = [Event(wall_time=time.time(), file_version="brain.Event:2")]
        self.flush()

    def _get_file_writer(self) -> Any:
        """Send every summary to `add_summary`."""
        return self

    def add_summary(self, summary: Any, step: int | None = None, _: Any = None) -> None:
        self._events.append(Event(summary=summary, step=step, wall_time=time.time()))

    def flush_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        events, self._events = self._events, []
        self._due = time.monotonic() + _FLUSH_SECONDS
        if self._file is None or not events:
            return
        records = RecordWriter(buffer := io.BytesIO())
        try:
            for event in events:
                records.write(event.SerializeToString())
            tf.io.gfile.makedirs(self.log_dir)
            self._file.write(buffer.getvalue())
            self._file.flush()
        except (FileExistsError, NotADirectoryError) as error:
            raise NotADirectoryError(f"log_dir must be a folder, not {self.log_dir!r}.") from error
        except (OSError, tf.errors.OpError) as error:
            self._file = None  # nothing after a partly written record could be read
            warn(
                f"The TensorBoard log in {self.log_dir!r} could not be written ({error}). The fit "
                "goes on without it.",
                WriteWarning,
            )

    def close(self) -> None:
        self.flush()
        if self._file is not None:
            self._file.close()
