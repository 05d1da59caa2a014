"""Small markets with a known answer."""

import numpy as np
import pandas as pd
import scipy.signal

import torchdemand as td
from tests.helpers import quick

WEEKS = pd.date_range("2022-01-03", periods=156, freq="7D")


def carried(values, decay=0.4):
    return scipy.signal.lfilter([1 - decay], [1, -decay], values)


def market(returns, dates=WEEKS, seed=0, noise=300, gain=1.0):
    """Each channel returns so much overall. The first one's effect is multiplied by `gain`."""
    rng, count = np.random.default_rng(seed), len(dates)
    frame = pd.DataFrame({"date": dates, "sales": rng.normal(20_000, noise, count)})
    for index, (name, roi) in enumerate(returns.items()):
        spend = (rng.random(count) < 0.6).repeat(3)[:count] * rng.uniform(1_500, 5_000, count)
        effect = -np.expm1(-carried(spend) / 4_000) * (1.0 if index else gain)
        frame[name], frame[f"from_{name}"] = spend, roi * spend.sum() * effect / effect.sum()
        frame["sales"] += frame[f"from_{name}"]
    return frame


def with_video(frame, half=2.0, shape=3.0):
    """An impression does most at a frequency of half × (shape - 1)^(1 / shape)."""
    rng = np.random.default_rng(1)
    reach = (rng.random(len(frame)) < 0.8) * rng.uniform(20_000, 100_000, len(frame))
    often = rng.uniform(1, 6, len(frame))
    effect = 0.08 * carried(reach / (1 + (half / often) ** shape))
    return frame.assign(
        reach=reach, often=often, video=0.01 * reach * often, sales=frame["sales"] + effect
    )


def fitted(frame, media, target="sales", draws=40, **arguments):
    panel = td.Panel.from_frame(frame, "date", "region" if "region" in frame else None)
    model = td.MarketingMix(panel, target, list(media), **arguments)
    return quick(model, panel, warmup=150, draws=draws)
