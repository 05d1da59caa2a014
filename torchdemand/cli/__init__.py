"""The command line."""

from torchdemand.cli.commands import main

__all__ = ["main"]
