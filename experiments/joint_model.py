"""A model that is not in the package: media, price thresholds, a season and sparse controls.

python experiments/joint_model.py [--out DIR]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import torchdemand as td
from torchdemand.modules import Controls, Gaussian, Intercept, Media, Seasonality, SmoothTransition

CHANNELS = ["tv", "search", "social"]
CONTROLS = [f"signal{index}" for index in range(8)]
SLOPES = {"small": -1.0, "increase": -2.5, "decrease": -1.8}
SIGNAL = 0.05


class JointModel(td.Model):
    def __init__(self, panel: td.Panel) -> None:
        terms = {
            "intercept": Intercept(),
            "media": Media(CHANNELS),
            "price": SmoothTransition("price", reference="mean", pooling="full"),
            "season": Seasonality(1),
            "controls": Controls(CONTROLS, prior=td.priors.Horseshoe(), pooling="full"),
        }
        super().__init__(panel, Gaussian("units", log=True), terms)


def simulate(regions: int = 3, weeks: int = 156, seed: int = 0) -> tuple[pd.DataFrame, pd.Series]:
    """A table in which only the first control matters, and each channel's true ROI."""
    rng, size = np.random.default_rng(seed), (regions, weeks)
    frame = td.simulate.marketing_mix(regions, weeks, seed=seed).frame[
        ["week", "region", *CHANNELS]
    ]
    effects = {}
    for name, ceiling, decay in zip(CHANNELS, (0.3, 0.2, 0.1), (0.6, 0.2, 0.4), strict=True):
        spend, weights = frame[name].to_numpy().reshape(size), decay ** np.arange(8)
        adstock = np.array(
            [np.convolve(row / row.mean(), weights / weights.sum())[:weeks] for row in spend]
        )
        effects[name] = ceiling * (1 - np.exp(-adstock / 2))
    x = rng.normal(0, 0.15, size)
    x -= x.mean(1, keepdims=True)
    response = SLOPES["small"] * x + (SLOPES["increase"] - SLOPES["small"]) * (x - 0.1).clip(min=0)
    response += (SLOPES["decrease"] - SLOPES["small"]) * (x + 0.1).clip(max=0)
    signals = rng.standard_normal((len(CONTROLS), *size))
    level = np.log(10 * frame["tv"].to_numpy().reshape(size).mean(1, keepdims=True))
    season = 0.1 * np.sin(2 * np.pi * np.arange(weeks) * 7 / 365.25)
    mean = np.exp(level + sum(effects.values()) + response + season + SIGNAL * signals[0])
    columns = {"units": mean * rng.lognormal(0, 0.04, size), "price": 3 * np.exp(x)}
    columns |= dict(zip(CONTROLS, signals, strict=True))
    roi = {
        name: -(mean * np.expm1(-each)).sum() / frame[name].sum() for name, each in effects.items()
    }
    return frame.assign(**{name: each.ravel() for name, each in columns.items()}), pd.Series(roi)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/joint"))
    out = parser.parse_args().out
    frame, roi = simulate()
    panel = td.Panel.from_frame(frame, time="week", group="region")
    td.fit(JointModel(panel), panel).save(out)
    fit = td.load(out)
    regimes = td.analysis.price_regimes(fit)[:3]
    for table in (
        fit,
        td.analysis.roi(fit).assign(truth=roi),
        regimes.assign(truth=regimes["regime"].map(SLOPES)),
        fit.summary().filter(like="controls[", axis=0).assign(truth=[SIGNAL] + [0] * 7),
        td.analysis.elasticities(fit),
        td.analysis.optimize_budget(fit).allocation,
    ):
        print(table, end="\n\n")
    fit.report(out / "report.html")


if __name__ == "__main__":
    main()
