"""Saves the pictures of docs/papers.md, small enough to commit."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "papers"


def save(figure: Figure, name: str) -> None:
    """Write `docs/papers/NAME.png`, with a palette of few colours."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    FOLDER.mkdir(exist_ok=True)
    picture = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    picture.save(FOLDER / f"{name}.png", optimize=True)
