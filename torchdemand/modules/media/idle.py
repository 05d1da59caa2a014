"""A scale for ROI on which a channel that does nothing lies next to one that does a little.

In logs the two would be far apart, and a sampler would seldom cross between them. This *signed*
scale is logarithmic for large returns and linear for small ones. Below zero the return is next to
nothing. Returns are relative to the one that the prior expects.
"""

from torch import Tensor

_LINEAR = 0.5  # below this return, the scale is about linear
_CORNER = 0.1  # how gradually the return comes to nothing
USUAL = 1.1  # about where a return of one lies


def to_signed(relative: Tensor) -> Tensor:
    x = (relative / _LINEAR).log1p()
    return x - _CORNER**2 / x


def from_signed(signed: Tensor) -> Tensor:
    # The positive root of `to_signed`'s quadratic, in a form that loses no digits below zero.
    larger = 0.5 * ((signed**2 + 4 * _CORNER**2).sqrt() + signed.abs())
    return _LINEAR * larger.where(signed > 0, _CORNER**2 / larger).expm1()


def log_slope(relative: Tensor) -> Tensor:
    """The log of the derivative of `to_signed` by the log of the return."""
    x = (relative / _LINEAR).log1p()
    return (relative / (relative + _LINEAR) * (1 + (_CORNER / x) ** 2)).log()


def spread_factor(relative: Tensor) -> Tensor:
    """About what a spread in logs comes to on this scale, but never next to nothing."""
    return (relative + _LINEAR / 3) / (relative + _LINEAR)
