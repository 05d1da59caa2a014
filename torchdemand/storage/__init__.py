"""Saved fits and checkpoints. `docs/saved-fits.md` has the format."""

from torchdemand.storage.checkpoint import Checkpoints
from torchdemand.storage.folder import (
    MANIFEST,
    fingerprint,
    install,
    read,
    read_status,
    serialize,
    write,
)

__all__ = [
    "MANIFEST",
    "Checkpoints",
    "fingerprint",
    "install",
    "read",
    "read_status",
    "serialize",
    "write",
]
