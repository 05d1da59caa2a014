"""Saved fits and checkpoints. `docs/saved-fits.md` has the format."""

from torchdemand.storage.checkpoint import Checkpoints
from torchdemand.storage.folder import MANIFEST, commit, fingerprint, outline, read, write

__all__ = ["MANIFEST", "Checkpoints", "commit", "fingerprint", "outline", "read", "write"]
