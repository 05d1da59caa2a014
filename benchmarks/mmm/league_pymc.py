"""PyMC-Marketing with a time-varying intercept, sampled by nutpie, on a simulated business.

With the default priors, a chain can settle where one always-on channel earns all the sales and the
intercept is near zero or negative, which puts that ROI out about tenfold. So the intercept's prior
is about 0.4 to 1 times the largest sales. Effects have priors in proportion to spend, as the
library's guides advise.
"""

import time

import nutpie  # noqa: F401  (PyMC would import it inside the timed fit)
import pandas as pd
import xarray as xr
from pymc_extras.prior import Prior
from pymc_marketing.mmm import GeometricAdstock, LogisticSaturation
from pymc_marketing.mmm.mmm import MMM
from pymc_marketing.mmm.scaling import DataDerivedScaling, Scaling

from mmm.cases import FOURIER_PAIRS, LAGS, Case
from mmm.league import CHAINS, DRAWS, WARM_UP, Returns, serve


def fit(case: Case, frame: pd.DataFrame, seed: int) -> Returns:
    """Fit, and take ROI from the channels' contributions, which add up to what media earn."""
    media, dims = list(case.media), (case.group,) if case.group else ()
    per_region = DataDerivedScaling(method="max", dims=())
    spend = frame[media].sum().to_numpy()
    share = xr.DataArray(spend / spend.sum(), dims="channel")

    start = time.perf_counter()
    model = MMM(
        date_column=case.time,
        target_column=case.target,
        channel_columns=media,
        control_columns=list(case.controls) or None,
        dims=dims,
        adstock=GeometricAdstock(l_max=LAGS),
        saturation=LogisticSaturation(),
        yearly_seasonality=FOURIER_PAIRS,
        time_varying_intercept=True,
        scaling=Scaling(target=per_region, channel=per_region),
        model_config={
            "intercept": Prior("LogNormal", mu=-0.5, sigma=0.3, dims=dims),
            "saturation_beta": Prior("HalfNormal", sigma=share, dims=(*dims, "channel")),
        },
    )
    trace = model.fit(
        frame[[*case.keys, *media, *case.controls]],
        frame[case.target],
        nuts_sampler="nutpie",
        chains=CHAINS,
        cores=1,
        tune=WARM_UP,
        draws=DRAWS,
        target_accept=0.9,
        random_seed=seed,
        progressbar=False,
    )
    seconds = time.perf_counter() - start

    posterior = trace["posterior"].to_dataset()
    # Contributions are shares of each region's largest sales.
    earned = posterior["channel_contribution"] * model.get_scales_as_xarray()["target_scale"]
    earned = earned.sum(["date", *dims]).sel(channel=media).transpose("chain", "draw", "channel")
    return Returns(
        seconds=seconds,
        roi=earned.to_numpy() / spend,
        posterior=posterior[[rv.name for rv in model.model.free_RVs]],
        divergences=int(trace["sample_stats"]["diverging"].sum()),
    )


if __name__ == "__main__":
    serve(fit)
