"""Summaries of `[series, period]` values that are robust to outliers and blanks."""

import numpy as np
import pandas as pd

_NORMAL_MEDIAN = 0.6745  # of an absolute standard normal


def rolling_median(values: np.ndarray, width: int) -> np.ndarray:
    return pd.DataFrame(values.T).rolling(width, min_periods=3, center=True).median().to_numpy().T


def robust_spread(values: np.ndarray) -> np.ndarray:
    """`[series, 1]`: the standard deviation about zero, had the values been normal."""
    sizes = pd.DataFrame(np.abs(values)).replace(0, np.nan)
    return sizes.median(axis=1).to_numpy()[:, None] / _NORMAL_MEDIAN


def largest_jump(
    values: np.ndarray,
    width: int,
    *,
    permanent: bool = False,
    deviations: float = 0.0,
    year: int | None = None,
) -> tuple[float, int, int]:
    """The largest lasting jump, with its series and first period. It is zero if there is none.

    At a jump, the interquartile ranges of the `width` values before and after lie well apart.

    Args:
        permanent: the same must hold for all values before and after. Blank periods are then
            skipped, since a channel may often be off.
        deviations: the least jump, in standard deviations about the running median.
        year: the periods in a year. If given, seasonal jumps and steady growth are ignored.
    """
    order = np.argsort(np.isnan(values) & permanent, 1, kind="stable")
    table = pd.DataFrame(np.take_along_axis(values, order, 1).T)
    window = table.rolling(width, min_periods=max(3 * width // 4, 3))
    low, middle, high = (window.quantile(each) for each in (0.25, 0.5, 0.75))
    step = middle.shift(1 - width) - middle.shift(1)
    step -= step.median() * (year is not None)  # steady growth
    clear = np.maximum(low.shift(1 - width) - high.shift(1), low.shift(1) - high.shift(1 - width))
    noise = robust_spread(values - rolling_median(values, 2 * width + 1)).T if deviations else 0
    lasting = (clear > step.abs() / 2) & (step.abs() > deviations * np.nan_to_num(noise))
    if permanent:
        before, after = table.expanding(), table[::-1].expanding()
        rise = after.quantile(0.25)[::-1] - before.quantile(0.75).shift(1)
        fall = before.quantile(0.25).shift(1) - after.quantile(0.75)[::-1]
        lasting &= np.maximum(rise, fall) > step.abs() / 2
    if year is not None:
        later = middle.shift(1 - 2 * width) - middle.shift(1 + width)
        lasting &= ~(later / step < 0.5)
        lasting &= ~((step.shift(year) / step > 0.5) | (step.shift(-year) / step > 0.5))
    sizes = step.where(lasting, 0).to_numpy()
    place, series = np.unravel_index(np.abs(sizes).argmax(), sizes.shape)
    # The medians begin to differ a little before the jump, so find its period nearby.
    near = slice(max(place - width // 2, 0), place + width // 2 + 1)
    changes = np.nan_to_num(table[series].diff().to_numpy()[near] * np.sign(sizes[place, series]))
    return float(sizes[place, series]), int(series), int(order[series, near][changes.argmax()])
