"""The colours, labels and empty figures that all matplotlib plots share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREY, LIGHT_GREY = "#1f5fa8", "#d9731a", "#444444", "#aaaaaa"
DASHED: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "--"}


def escaped(label: Any) -> str:
    """A label that matplotlib shows as written, without reading $...$ as mathematics."""
    text = str(label).replace("$", r"\$")
    # A legend leaves out any label that starts with an underscore.
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def figure(
    panels: int = 1, width: float = 8, height: float = 4, columns: int = 1
) -> tuple[Figure, list[Axes]]:
    """A figure of `panels` empty axes, each `width` by `height` inches."""
    columns = min(columns, panels)
    rows = -(-panels // columns)
    result = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [result.add_subplot(rows, columns, index + 1) for index in range(panels)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
        each.set_axisbelow(True)
    return result, axes
