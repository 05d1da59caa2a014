"""What the peers' runners for `experiments/mix_league.py` share."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mmm.cases import Case
from mmm.runner import mixing

CHAINS, WARM_UP, DRAWS = 2, 400, 300
CONVERGED_RHAT = 1.05


@dataclass(frozen=True)
class Returns:
    """A finished fit. `roi` is `[chain, draw, channel]`, with the channels in the case's order."""

    seconds: float
    roi: np.ndarray
    posterior: xr.Dataset
    divergences: int


def serve(fit: Callable[[Case, pd.DataFrame, int], Returns]) -> None:
    """Fit the table named in the first argument (JSON), and write ROI to the file in the second."""
    request = json.loads(sys.argv[1])
    frame = pd.read_csv(request["table"], parse_dates=["week"])
    group = "region" if "region" in frame else None
    media, controls = (tuple(request[name]) for name in ("media", "controls"))
    case = Case(request["table"], "week", "sales", media, controls, group)
    returns = fit(case, frame.sort_values(case.keys, ignore_index=True), request["seed"])
    lower, upper = np.quantile(returns.roi, [0.05, 0.95], axis=(0, 1))
    mixed = mixing(returns.posterior.assign(roi=(("chain", "draw", "roi_of"), returns.roi)))
    reply = {
        "mean": returns.roi.mean((0, 1)).tolist(),
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "seconds": returns.seconds,
        "converged": mixed["rhat"] <= CONVERGED_RHAT,
        "divergences": returns.divergences,
        **mixed,
    }
    Path(sys.argv[2]).write_text(json.dumps(reply))
