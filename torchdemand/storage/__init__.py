"""Saved fits and checkpoints. `docs/saved-fits.md` has the format."""
