"""The former names of `steady_state`."""

from torchdemand.analysis.price.steady_state import LocalDemand as Response  # noqa: F401
from torchdemand.analysis.price.steady_state import SteadyStateDemand as Shelf  # noqa: F401
