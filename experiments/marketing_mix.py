"""The eight simulated cases of Chen, Zhang, Han and Lim, and ROI recovery with default settings.

    python experiments/marketing_mix.py [paper] [roi]

The paper does not give the law of its inputs. Here media is exponential with mean one, and off in
30% of weeks, and the control is standard normal. As in its tables, every regional coefficient is
one, and the error is taken over all parameters, with 0.25 as the regional variances' true value.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
import scipy.signal
from torch import distributions

import torchdemand as td
from torchdemand.priors import Gamma, LogitNormal, Normal, Prior, RootInverseGamma

# Channels, weeks and regions.
CASES = [
    (2, 52, 1),
    (2, 104, 1),
    (4, 104, 1),
    (4, 208, 1),
    (2, 52, 2),
    (2, 104, 2),
    (4, 104, 2),
    (4, 208, 2),
]
LAGS, DECAY, SHAPE, SCALE, VARIANCE = 5, 0.5, 0.2, 0.8, 0.25
TRUTH = {
    "media.adstock.decay": DECAY,
    "media.saturation.shape": SHAPE,
    "media.saturation.scale": SCALE,
}
METHODS = {
    "HMC": {"method": "hmc", "target_accept": 0.95, "max_draws": 1000},
    "L-BFGS-B": {
        "method": "map",
        "optimizer": "lbfgsb",
        "starts": 20,
        "use_priors": False,
        "max_steps": 200,
    },
    "SQP": {
        "method": "map",
        "optimizer": "sqp",
        "starts": 20,
        "use_priors": False,
        "max_steps": 200,
    },
}


class RootNormal(Prior):
    """A standard deviation whose square is N(1, 0.5²) cut at zero: the paper's prior on η."""

    def setup(self, param: td.Param) -> None:
        self.register_buffer("one", param.unit.new_ones(()))

    def distribution(self) -> distributions.Distribution:
        root = distributions.PowerTransform(self.one / 2)
        return distributions.TransformedDistribution(
            distributions.Normal(self.one, self.one / 2, validate_args=False),
            root,
            validate_args=False,
        )


def adstock(x: np.ndarray, decay: float) -> np.ndarray:
    return scipy.signal.lfilter(decay ** np.arange(LAGS), 1, x)


def simulate(channels: int, weeks: int, regions: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.exponential(1, (channels, regions, weeks)) * (
        rng.random((channels, regions, weeks)) > 0.3
    )
    z = rng.standard_normal((regions, weeks))
    z -= z.mean(-1, keepdims=True)
    media = 1 - np.exp(-((adstock(x, DECAY) / SCALE) ** SHAPE))
    y = 1 + z + media.sum(0) + rng.normal(0, VARIANCE**0.5, z.shape)
    region, week = np.indices(z.shape)
    columns = {"week": week, "region": region, "y": y, "z": z} | {
        f"x{i + 1}": each for i, each in enumerate(x)
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def paper_model(panel: td.Panel, media: list[str]) -> td.MarketingMix:
    """The paper's model and priors. Only its intercepts are not pooled."""
    near_one = Normal(1, 0.5)
    priors = {
        "decay": LogitNormal(0, 0.5),
        "saturation.shape": Gamma(0.5, 1),
        "saturation.scale": Gamma(0.5, 1),
        "noise": RootInverseGamma(1, 1),
        "intercept": near_one,
    }
    pooled = td.priors.Hierarchical(near_one, RootNormal()) if len(panel.groups) > 1 else near_one
    return td.MarketingMix(
        panel,
        "y",
        media,
        ["z"],
        signs={"z": "+", "intercept": "+"},
        baseline="fixed",
        pool_roi=False,
        lags=LAGS,
        normalize=False,
        drop_initial=True,
        seasonality=0,
        shared_noise=True,
        by_size=False,
        priors=priors | {"media": pooled, "controls": pooled},
    )


def rmse(fit: td.Fit) -> float:
    errors = []
    for label, draws in fit.draws().items():
        name = str(label).partition("[")[0]
        is_variance = name == "noise" or name.endswith("spread")
        errors.append(
            (draws**2).mean() - VARIANCE if is_variance else draws.mean() - TRUTH.get(name, 1)
        )
    return float(np.sqrt(np.mean(np.square(errors))))


def two_step(frame: pd.DataFrame, media: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The paper's baseline: decays by correlation with residuals, then least squares."""
    regions, used = frame["region"].nunique(), (frame["week"] >= LAGS - 1).to_numpy()
    base, y = np.c_[np.eye(regions)[frame["region"]], frame["z"]][used], frame["y"].to_numpy()[used]
    residual = y - base @ np.linalg.lstsq(base, y)[0]
    grid, decays, columns = np.arange(1, 10) / 10, [], []
    for name in media:
        stocks = [
            adstock(frame[name].to_numpy().reshape(regions, -1), decay).ravel()[used]
            for decay in grid
        ]
        best = int(np.argmax([np.corrcoef(stock, residual)[0, 1] for stock in stocks]))
        decays.append(grid[best])
        columns.append(stocks[best])
    return np.array(decays), np.linalg.lstsq(np.c_[*columns, base], y)[0][: len(media)]


def paper_cases() -> None:
    rows = {}
    for case, (channels, weeks, regions) in enumerate(CASES, 1):
        frame = simulate(channels, weeks, regions, seed=case)
        media = [f"x{i + 1}" for i in range(channels)]
        panel = td.Panel.from_frame(frame, time="week", group="region")
        row: dict[str, object] = {"channels": channels, "weeks": weeks, "regions": regions}
        for label, options in METHODS.items():
            fit = td.fit(paper_model(panel, media), panel, progress=False, **options)
            row[label] = f"{rmse(fit):.3g}{'' if fit.diagnostics.converged else '*'}"
        decays, slopes = two_step(frame, media)
        row["two-step decay RMSE"] = np.sqrt(np.mean((decays - DECAY) ** 2)).round(2)
        row["two-step wrong signs"] = int((slopes < 0).sum())
        rows[case] = row
        print(f"case {case} done", file=sys.stderr)
    print("Root mean squared error over all parameters (* did not converge)")
    print(pd.DataFrame(rows).T.rename_axis("case").to_string())


def roi_recovery(runs: int) -> None:
    errors, covered = [], []
    for seed in range(runs):
        simulation = td.simulate.marketing_mix(seed=seed)
        panel = td.Panel.from_frame(simulation.frame, time="week", group="region")
        truth = simulation.truth["roi"]
        fit = td.fit(
            td.MarketingMix(panel, "sales", list(truth.index), ["price"]), panel, progress=False
        )
        roi = td.analysis.roi(fit)
        errors.append((roi["mean"] - truth).abs().mean() / truth.mean())
        covered += truth.between(roi["lower"], roi["upper"])[truth > 0].tolist()
        print(f"seed {seed}: error {errors[-1]:.1%}; {fit}")
    print(
        f"Mean absolute ROI error over mean true ROI: {np.mean(errors):.1%} on average, "
        f"{max(errors):.1%} at worst. 90% intervals cover {np.mean(covered):.0%} of the working "
        "channels."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["paper", "roi"])
    parser.add_argument("--runs", type=int, default=10, help="data sets for the ROI study")
    args = parser.parse_args()
    warnings.simplefilter("ignore", td.ConvergenceWarning)  # marked in the tables instead
    for study in args.studies:
        {"paper": paper_cases, "roi": lambda: roi_recovery(args.runs)}[study]()


if __name__ == "__main__":
    main()
