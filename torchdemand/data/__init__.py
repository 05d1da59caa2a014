"""Files to frames to labelled tensors."""

from torchdemand.data.exports.combining import Combined, combine_exports
from torchdemand.data.exports.export import Export
from torchdemand.data.files.table import read_table
from torchdemand.data.panel import Panel
from torchdemand.data.tree import ProductTree

__all__ = ["Combined", "Export", "Panel", "ProductTree", "combine_exports", "read_table"]
