"""Writing a file so that it is either whole or untouched.

Windows refuses to replace or remove a file that any program has open.
"""

import os
import time
import uuid
from pathlib import Path

from torchdemand.errors import warn

_PAUSES = (0.05, 0.1, 0.25, 0.6, 1.0)  # seconds: a virus scanner soon lets go


def write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def remove(path: Path) -> None:
    """Remove an outdated file. The work that outdated it is done, and should not fail for this."""
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        warn(f"{str(path)!r} is out of date, but is open elsewhere and was left.", UserWarning)


def _replace(partial: Path, path: Path) -> None:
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
