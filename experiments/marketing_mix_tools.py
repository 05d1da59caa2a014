"""What the marketing-mix paper's studies share: its two-step baseline, and its histograms."""

import numpy as np
import pandas as pd
import scipy.signal
from matplotlib.axes import Axes

LAGS = 5


def adstock(x: np.ndarray, decay: float) -> np.ndarray:
    return scipy.signal.lfilter(decay ** np.arange(LAGS), 1, x)


def column_adstock(frame: pd.DataFrame, name: str, decay: float) -> np.ndarray:
    """A column's adstock, in a full table sorted by `region` and then `week`."""
    return adstock(frame[name].to_numpy().reshape(frame["region"].nunique(), -1), decay).ravel()


def two_step(
    frame: pd.DataFrame, target: str, media: list[str], controls: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The media's decays, by correlation with residuals, and then their least-squares slopes."""
    used = (frame.groupby("region").cumcount() >= LAGS - 1).to_numpy()
    base = np.c_[pd.get_dummies(frame["region"], dtype=float), frame[controls]][used]
    y = frame[target].to_numpy()[used]
    residual = y - base @ np.linalg.lstsq(base, y)[0]
    grid, decays, columns = np.arange(1, 10) / 10, [], []
    for name in media:
        adstocks = [column_adstock(frame, name, decay)[used] for decay in grid]
        best = int(np.argmax([np.corrcoef(each, residual)[0, 1] for each in adstocks]))
        decays.append(grid[best])
        columns.append(adstocks[best])
    return np.array(decays), np.linalg.lstsq(np.c_[*columns, base], y)[0][: len(media)]


def histogram(axes: Axes, draws: pd.DataFrame, edges: np.ndarray) -> None:
    """Each column's posterior, with a dashed line at its mean."""
    for index, (name, values) in enumerate(draws.items()):
        axes.hist(values, edges, density=True, histtype="step", color=f"C{index}", label=name)
        axes.axvline(values.mean(), color=f"C{index}", linestyle="--", linewidth=0.8)
    axes.set_yticks([])
