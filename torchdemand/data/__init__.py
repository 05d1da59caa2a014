"""Files to frames to labelled tensors."""

from torchdemand.data.files.table import read_table
from torchdemand.data.panel import Panel
from torchdemand.data.tree import ProductTree

__all__ = ["Panel", "ProductTree", "read_table"]
