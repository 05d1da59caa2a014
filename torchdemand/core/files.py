"""Writing a file so that it is either whole or untouched, and taking turns to write a folder."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from torchdemand.errors import warn

# Seconds between tries. Windows refuses to replace a file that any program has open, but a virus
# scanner soon closes it.
_PAUSES = (0.05, 0.1, 0.25, 0.6, 1.0)


class WriteWarning(UserWarning):
    """A file that the result does not depend on, such as a log, could not be written or removed."""


def write_atomically(path: Path, content: bytes) -> None:
    """Write to a temporary file beside `path`, and then rename that file to `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(partial_name(path.name, uuid.uuid4().hex[:8]))
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _rename_with_retries(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def partial_name(name: str, tag: str) -> str:
    """The name of a file while it is being written. A writer that is killed leaves it behind."""
    return f".{name}.{tag}.partial"


def remove(path: Path) -> None:
    """Remove an outdated file, and only warn if that fails, since its replacement is complete."""
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        warn(f"{str(path)!r} is out of date, but could not be removed ({error}).", WriteWarning)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder, and wait until no other thread or process is in this block for it.

    The system releases the lock of a process that is killed.
    """
    from filelock import FileLock  # slow to import

    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".torchdemand.lock"
    with ExitStack() as stack:
        with suppress(OSError):  # on a file system that has no locks, go on without one
            stack.enter_context(FileLock(path))
            # Removing the file is safe before the release, since filelock's waiters then reopen it.
            stack.callback(_remove_quietly, path)
        yield


def _remove_quietly(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _rename_with_retries(partial: Path, path: Path) -> None:
    for pause in _PAUSES:
        try:
            partial.replace(path)
            return
        except PermissionError:
            time.sleep(pause)
    raise PermissionError(
        f"{str(path)!r} cannot be replaced, and is unchanged. If it is open in another program, "
        "such as Excel, close it and try again."
    )
