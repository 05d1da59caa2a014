"""Files to frames to labelled tensors."""

from torchdemand.data.files import read_table
from torchdemand.data.panel import Panel

__all__ = ["Panel", "read_table"]
