"""What keeps a budget near what is known: doubt about its gain, and the record of past spend."""

import numpy as np

from torchdemand.analysis.future import periods_per_year
from torchdemand.analysis.media.channels import paid_channels
from torchdemand.analysis.media.window import Window
from torchdemand.errors import listing, warn
from torchdemand.modules.media.money import money

DOUBT = "The best mix has a chance of only"
_SURE = 0.85  # the chance of a gain from which a plan goes all the way
_STOPPED_YEARS, _STOPPED_PAUSES = 0.25, 2.0  # the least silence: in years, and in longest pauses
_BEYOND = 1.1


def part_of_the_way(gains: np.ndarray) -> tuple[float, list[str]]:
    """The share of a move to make, given draws of its gain, and a note if that is not all of it."""
    if not gains.any():
        return 1.0, []
    chance = float((gains > 0).mean())
    way = float(np.clip((chance - 0.5) / (_SURE - 0.5), 0, 1))
    note = (
        f"{DOUBT} {chance:.0%} of beating the current one, so the plan "
        f"goes {way:.0%} of the way to it. A lift test would narrow the doubt."
    )
    return way, [note] * (way < 0.995)


def stopped_channels(window: Window) -> np.ndarray:
    """`[channel]`: silent for a year, or for a quarter and far longer than it ever paused."""
    year, stopped = periods_per_year(window.fit), []
    for spend in _spend_by_period(window):
        ran = np.flatnonzero(spend)
        silence, pause = len(spend) - 1 - ran.max(initial=-1), np.diff(ran).max(initial=0)
        # One short run may be a season that has had no chance to come back.
        is_regular = len(ran) > 0 and np.ptp(ran) >= year / 2
        is_long = silence >= max(_STOPPED_YEARS * year, _STOPPED_PAUSES * pause)
        stopped.append(silence >= year or (is_regular and is_long))
    return np.array(stopped)


def stopped_notes(window: Window, amounts: np.ndarray) -> list[str]:
    off = stopped_channels(window) & (np.bincount(window.channel, amounts) == 0)
    names = listing(np.array(window.channels, object)[off])
    return [f"Channels {names} have stopped, and stay so. Give bounds= to restart one."] * bool(
        off.any()
    )


def warn_if_out_of_season(window: Window, amounts: np.ndarray) -> list[str]:
    """Warn where a channel gets more in a period than it ever had at that time of year."""
    panel, steps = window.fit.panel, np.unique(window.step[window.inside])
    year = panel.timeline.periods_per_year
    year = periods_per_year(window.fit) if panel.timeline.unit == "number" else year
    apart = (np.arange(panel.shape[1])[:, None] - panel.shape[1] - steps) % year
    in_season = (np.minimum(apart, year - apart) <= 1).any(1)
    if not in_season.any():
        return []
    most = _spend_by_period(window)[:, in_season].max(1)
    planned = np.bincount(window.channel, amounts) / len(steps)
    said = [
        f"{name} ({f'{x / seen:.1f} times the most' if seen else 'which never ran then'})"
        for name, x, seen in zip(window.channels, planned, most, strict=True)
        # A single pause may have fallen in this season by chance.
        if x > _BEYOND * seen and (seen or in_season.sum() >= 2 * len(steps))
    ]
    if not said:
        return []
    warn(
        note := f"The plan spends more in a period than this season has ever seen on "
        f"{', '.join(said)}. Its effect there rests on other seasons."
    )
    return [note]


def _spend_by_period(window: Window) -> np.ndarray:
    spend = money(paid_channels(window.fit).values(), window.fit.panel)
    return np.stack([spend[name].sum(0) for name in window.channels])
