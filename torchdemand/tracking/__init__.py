"""Progress bars and TensorBoard logs. Neither stops a fit if the disk is full."""

from torchdemand.tracking.tracker import Tracker, progress_bar

__all__ = ["Tracker", "progress_bar"]
