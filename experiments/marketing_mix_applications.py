"""The marketing-mix paper's two applications: its Tables 6, 7 and A.16, and Figure 7.

Its data are private, so public tables are cut to the same shapes: four regions, 104 weeks and log
sales. The models are the paper's, under this library's priors, since its own ignore the units.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from common import data_file
from marketing_mix_tools import LAGS, column_adstock, histogram, two_step
from paper_pictures import save

import torchdemand as td
from torchdemand.report.style import figure

REGIONS, WEEKS = 4, 104
PAPER = {
    "baseline": "fixed",
    "pool_roi": False,
    "lags": LAGS,
    "normalize": False,
    "drop_initial": True,
    "log_target": True,
    "shared_noise": True,
}


def cut(frame: pd.DataFrame) -> pd.DataFrame:
    """The last weeks of the largest regions that sold in all of them."""
    frame = frame[frame["week"].isin(np.sort(frame["week"].unique())[-WEEKS:])]
    totals = frame[frame["sales"] > 0].groupby("region")["sales"].agg(["sum", "size"])
    largest = totals.loc[totals["size"] == WEEKS, "sum"].nlargest(REGIONS).index
    return frame[frame["region"].isin(largest)].sort_values(["region", "week"], ignore_index=True)


def fit(frame: pd.DataFrame, media: list[str], controls: list[str], **changes: object) -> td.Fit:
    panel = td.Panel.from_frame(frame, time="week", group="region")
    model = td.MarketingMix(panel, "sales", media, controls, **(PAPER | changes))
    return td.fit(model, panel, progress=False)


def against_two_steps(data: Path) -> None:
    """Two channels with carry-over, eight without, a control and a season, as in its Table 5."""
    frame = td.read_table(data_file(data, "deepcausalmmm/mmm_data.csv.gz"))
    channels = [f"channel {index + 1}" for index in range(10)]
    names = dict(zip(frame.filter(like="impressions").columns, channels, strict=False))
    names |= {"dmacode": "region", "weekid": "week", "target_visits": "sales"}
    frame = cut(frame.rename(columns=names))
    carried, controls = channels[:2], [*channels[2:], "control_01"]
    joint = fit(frame, carried, controls, signs=dict.fromkeys(channels, "+"), period=52)

    logged = frame.assign(sales=np.log(frame["sales"]))
    decays, _ = two_step(logged, "sales", carried, controls)
    adstocks = {
        name: column_adstock(frame, name, decay)
        for name, decay in zip(carried, decays, strict=True)
    }
    linear = {"adstock": "none", "saturation": "none", "signs": dict.fromkeys(channels, "free")}
    stepwise = fit(frame.assign(**adstocks), carried, controls, period=52, **linear)

    rows = {}
    for name, each in (("two steps", stepwise), ("one model", joint)):
        slopes = each.summary()["mean"].filter(regex=r"^(media|controls)\.mean\[channel")
        rows[name] = td.analysis.r_squared(each)["mean"].round(3).to_dict() | {
            "negative channels": f"{(slopes < 0).sum()} of {len(slopes)}",
            "converged": each.diagnostics.converged,
        }
    print(f"\nTable 6: R²\n{pd.DataFrame(rows).T.to_string()}", flush=True)


def four_channels(data: Path) -> None:
    frame = td.read_table(data_file(data, "meridian/geo_media.csv"))
    frame = cut(frame.rename(columns={"geo": "region", "time": "week", "conversions": "sales"}))
    media, controls = (list(frame.filter(like=kind)) for kind in ("_spend", "_control"))
    result = fit(frame, media, controls)
    print(f"\nTable A.16\n{result}\n{result.summary()[['mean', 'sd']].round(3).to_string()}")
    shifts = td.analysis.prior_shift(result, level=0.95).filter(like="media.mean", axis=0)
    print(f"\nTable 7, beside the prior\n{shifts.round(3).to_string()}")

    posterior = result.draws().filter(like="media.mean")
    prior = td.fit(
        result.model, result.panel, "prior", draws=len(posterior), progress=False
    ).draws()
    picture, axes = figure(len(media), width=3, height=2.3, columns=4)
    for index, (each, name) in enumerate(zip(axes, posterior, strict=True)):
        both = pd.DataFrame({"posterior": posterior[name].values, "prior": prior[name].values})
        histogram(each, both, np.linspace(0, 1, 31))
        each.set_title(f"Fig. 7: mean β{index + 1}")
    axes[0].legend(frameon=False, fontsize="small")
    save(picture, "mix_application")


def applications(data: Path) -> None:
    against_two_steps(data)
    four_channels(data)
