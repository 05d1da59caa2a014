"""Saved fits: a folder with `fit.json` and one safetensors file. `docs/saved-fits.md` has the
format.
"""

from torchdemand.storage.folder import MANIFEST, read, write

__all__ = ["MANIFEST", "read", "write"]
