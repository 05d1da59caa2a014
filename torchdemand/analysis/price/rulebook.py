"""The former name of `problem`."""

from torchdemand.analysis.price.problem import prices_seen  # noqa: F401
