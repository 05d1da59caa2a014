"""What analyses and plots may ask of a fit. They cannot import `Fit`, which is built on them."""

from typing import Any, Protocol

from torchdemand.data.panel import Panel
from torchdemand.inference.result import JUDGED, Result
from torchdemand.modules.model import Edit, Model


class Fitted(Protocol):
    """The members of `Fit` that analyses and plots use. `Fit` documents each."""

    model: Model
    panel: Panel
    result: Result

    @property
    def method(self) -> str: ...

    def refit(self, panel: Panel, edit: Edit | None = None, **options: Any) -> "Fitted": ...


def is_judged(fit: Fitted) -> bool:
    """Whether `converged` is a finding. It is false by default for what the user has trained."""
    return fit.method != "given" or fit.result.details.get(JUDGED, False)
