"""What analyses and plots may ask of a fit. They cannot import `Fit`, which is built on them."""

from typing import Any, Protocol

from torchdemand.data.panel import Panel
from torchdemand.inference.result import Result
from torchdemand.modules.model import Edit, Model


class Fitted(Protocol):
    """The members of `Fit` that analyses and plots use. `Fit` documents each."""

    model: Model
    panel: Panel
    result: Result

    @property
    def method(self) -> str: ...

    def refit(self, panel: Panel, edit: Edit | None = None, **options: Any) -> "Fitted": ...
