"""The marketing-mix paper's eight simulated cases: its Tables 3, 4 and A.8 to A.15, and figures.

The paper does not give the law of its inputs. Here media is exponential with mean one, and off in
30% of weeks, and the control is standard normal. As in its tables, every regional coefficient is
one, and the error is taken over all parameters, with 0.25 as the regional variances' true value.

Nor does it give its optimisers' bounds. None of their shapes or scales in its tables exceeds one,
so they are held below one here, unless `bounded` is false.
"""

import numpy as np
import pandas as pd
from marketing_mix_tools import LAGS, adstock, histogram, two_step
from matplotlib.axes import Axes
from paper_pictures import save
from torch import distributions

import torchdemand as td
from torchdemand.priors import Gamma, LogitNormal, Normal, Prior, RootInverseGamma, Uniform
from torchdemand.report.style import figure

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
DECAY, SHAPE, SCALE, VARIANCE = 0.5, 0.2, 0.8, 0.25
TRUTH = {
    "media.adstock.decay": DECAY,
    "media.saturation.shape": SHAPE,
    "media.saturation.scale": SCALE,
}
SEARCH = {"method": "map", "starts": 20, "use_priors": False, "max_steps": 200}
METHODS = {
    "HMC": {"method": "hmc", "target_accept": 0.95, "max_draws": 1000},
    "L-BFGS-B": SEARCH | {"optimizer": "lbfgsb"},
    "SQP": SEARCH | {"optimizer": "sqp"},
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


def paper_model(panel: td.Panel, media: list[str], bounded: bool) -> td.MarketingMix:
    """The paper's model and priors. Only its intercepts are not pooled."""
    near_one = Normal(1, 0.5)
    priors = {
        "decay": LogitNormal(0, 0.5),
        "saturation.shape": Uniform(0, 1) if bounded else Gamma(0.5, 1),
        "saturation.scale": Uniform(0, 1) if bounded else Gamma(0.5, 1),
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


def estimates(fit: td.Fit) -> pd.DataFrame:
    """Each parameter's true and estimated value, with variances in place of standard deviations."""
    rows = {}
    for label, draws in fit.draws().items():
        name = str(label).partition("[")[0]
        if name == "noise" or name.endswith("spread"):
            rows[f"{label}²"] = VARIANCE, (draws**2).mean(), (draws**2).std()
        else:
            rows[label] = TRUTH.get(name, 1), draws.mean(), draws.std()
    return pd.DataFrame(rows, ["true", "estimate", "sd"]).T


def run_case(
    case: int, methods: list[str], bounded: bool
) -> tuple[dict[str, object], dict[str, td.Fit]]:
    """Print the case's estimates. Returns its row of Table 3 or 4, and each method's fit."""
    channels, weeks, regions = CASES[case - 1]
    frame = simulate(channels, weeks, regions, seed=case)
    media = [f"x{i + 1}" for i in range(channels)]
    panel = td.Panel.from_frame(frame, time="week", group="region")
    row: dict[str, object] = {"channels": channels, "weeks": weeks, "regions": regions}
    fits, columns = {}, {}
    for name in methods:
        model = paper_model(panel, media, bounded and name != "HMC")
        fits[name] = td.fit(model, panel, progress=False, **METHODS[name])
        found = estimates(fits[name])
        columns |= {"true": found["true"], name: found["estimate"], f"{name} sd": found["sd"]}
        error = np.sqrt(np.mean((found["estimate"] - found["true"]) ** 2))
        row[name] = f"{error:.3g}{'' if fits[name].diagnostics.converged else '*'}"
    table = pd.DataFrame(columns).dropna(axis=1, how="all")  # an optimiser has no sd
    decays, slopes = two_step(frame, "y", media, ["z"])
    print(f"\nTable A.{case + 7}: case {case}\n{table.round(3).to_string()}")
    print(f"Two-step slopes (equation 16): {slopes.round(2)}", flush=True)
    row["two-step decay RMSE"] = np.sqrt(np.mean((decays - DECAY) ** 2)).round(2)
    row["two-step wrong signs"] = int((slopes < 0).sum())
    return row, fits


def draw_shapes(axes: Axes) -> None:
    x = np.linspace(0, 3, 200)
    for name, shape in (("C", 0.8), ("S", 3)):
        axes.plot(x, 1 - np.exp(-(x**shape)), label=f"{name}: shape {shape}")
    axes.set(title="Fig. 1: Weibull response", xlabel="Adstock over the scale")
    axes.legend(frameon=False, fontsize="small")


def draw_posteriors(fits: dict[int, td.Fit]) -> None:
    panels = {}
    for case, fit in fits.items():
        means, own = (fit.draws().filter(like=name) for name in ("media.mean[", "media["))
        if means.empty:
            panels[f"Case {case}: β"] = own
        else:
            panels |= {f"Case {case}: mean β": means, f"Case {case}: regions' β": own}
    picture, axes = figure(1 + len(panels), width=3, height=2.3, columns=4)
    draw_shapes(axes[0])
    for each, (title, values) in zip(axes[1:], panels.items(), strict=True):
        histogram(each, values, np.linspace(0, 2.5, 31))
        each.set_title(title)
    save(picture, "mix_cases")


def cases(numbers: list[int], methods: list[str], bounded: bool) -> None:
    rows, sampled = {}, {}
    for case in numbers:
        rows[case], fits = run_case(case, methods, bounded)
        if "HMC" in fits:
            sampled[case] = fits["HMC"]
    print("\nTables 3 and 4: root mean squared error over all parameters (* did not converge)")
    print(pd.DataFrame(rows).T.rename_axis("case").to_string())
    if sampled:
        draw_posteriors(sampled)
