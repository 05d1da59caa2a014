"""How often each person should see a channel."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, interval
from torchdemand.analysis.media.channels import media_terms
from torchdemand.modules.media.channels import Channel

_POINTS = 400


def optimal_frequency(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """The frequency at which an impression does most, among the frequencies seen.

    There is a row per `channel`. `mean`, `lower` and `upper` describe that optimum, and `current`
    is impressions over reach. `planned` does most on average over the draws, so budgets use it.
    `gain` is the share by which it would raise the effect of the same impressions. `bound` says if
    it is an end of the range.

    Args:
        fit: of a model that names channels in `reach`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    rows = {}
    for name, (grid, effect, current) in _per_impression(fit).items():
        mean = effect.mean(0)
        best = int(mean.argmax())
        rows[name] = {
            **interval(grid[effect.argmax(1)], level).iloc[0],
            "current": current,
            "planned": grid[best],
            "gain": mean[best] / np.interp(current, grid, mean) - 1,
            "bound": {0: "lower", len(grid) - 1: "upper"}.get(best, ""),
        }
    return pd.DataFrame(rows.values(), pd.Index(rows, name="channel"))


def frequency_curves(fit: Fitted, level: float = LEVEL) -> dict[str, pd.DataFrame]:
    """By channel, an impression's effect at each `frequency`, over that at the current one."""
    curves = {}
    for name, (grid, effect, current) in _per_impression(fit).items():
        relative = effect / effect[:, [np.abs(grid - current).argmin()]]
        curves[name] = interval(relative, level).assign(frequency=grid)
    return curves


def _per_impression(fit: Fitted) -> dict[str, tuple[np.ndarray, np.ndarray, float]]:
    """By channel: a grid of frequencies, an impression's effect by draw, and the mean frequency."""
    terms = [term for term in media_terms(fit.model).values() if hasattr(term, "frequency")]
    if not terms:
        raise ValueError("No channel has a frequency. Name its columns in the model's reach=.")
    found = {}
    for term in terms:
        channels: list[Channel] = term.frequency.channels
        grids, currents = zip(*(_frequencies_seen(fit, each) for each in channels), strict=True)
        effects = _effects(fit, term, np.stack(grids))
        for index, channel in enumerate(channels):
            found[channel.name] = grids[index], effects[:, index] / grids[index], currents[index]
    return found


def _frequencies_seen(fit: Fitted, channel: Channel) -> tuple[np.ndarray, float]:
    """A grid over the range of frequencies in the data, and their mean weighted by reach."""
    reach = np.nan_to_num(fit.panel.array(channel.exposure))
    seen = fit.panel.array(str(channel.frequency))[reach > 0]
    least = max(seen.min(), 1) if seen.max() > 1 else seen.min()  # nobody sees half an advert
    return np.geomspace(least, seen.max(), _POINTS), np.average(seen, weights=reach[reach > 0])


def _effects(fit: Fitted, term: Any, grids: np.ndarray) -> np.ndarray:
    """`[draw, channel, frequency]`: the effect of a typical reach."""
    scaled = torch.from_numpy(grids[:, None]).to(term.frequency.usual) / term.frequency.usual

    def effects(part: slice) -> Tensor:
        size = term.by_series().mean(-2)[..., term.grouped[-len(term.frequency.channels) :], :]
        return (size * term.frequency(scaled)[..., 0, :]).expand(part.stop - part.start, -1, -1)

    return Draws.of(fit).map(effects, grids.size)
