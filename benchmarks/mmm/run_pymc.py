"""PyMC-Marketing, sampled by nutpie, with the library's default priors."""

import os
import time

import nutpie  # noqa: F401  (PyMC would import it inside the timed fit)
import pandas as pd
from pymc_marketing.mmm import GeometricAdstock, LogisticSaturation
from pymc_marketing.mmm.mmm import MMM
from pymc_marketing.mmm.scaling import DataDerivedScaling, Scaling

from mmm.cases import FOURIER_PAIRS, LAGS, PEER_CHAINS
from mmm.runner import Job, Outcome, serve


def inputs(job: Job, frame: pd.DataFrame) -> pd.DataFrame:
    """Standardise the controls: the library does not, and its prior assumes unit scale."""
    controls = list(job.case.controls)
    known = job.train[controls]
    scaled = (frame[controls] - known.mean()) / known.std()
    return frame[[*job.case.keys, *job.case.media]].join(scaled)


def fit(job: Job) -> Outcome:
    """Fit on the training weeks and predict the rest, carry-over included."""
    case = job.case
    train = inputs(job, job.train)
    # Reducing over no dimension but time gives each region its own scale.
    per_region = DataDerivedScaling(method="max", dims=())

    start = time.perf_counter()
    model = MMM(
        date_column=case.time,
        target_column=case.target,
        channel_columns=list(case.media),
        control_columns=list(case.controls),
        dims=(case.group,) if case.group else (),
        adstock=GeometricAdstock(l_max=LAGS),
        saturation=LogisticSaturation(),
        yearly_seasonality=FOURIER_PAIRS,
        scaling=Scaling(target=per_region, channel=per_region),
    )
    trace = model.fit(
        train,
        job.train[case.target],
        nuts_sampler="nutpie",
        chains=PEER_CHAINS,
        cores=min(PEER_CHAINS, os.cpu_count() or 1),
        tune=job.draws,
        draws=job.draws,
        target_accept=0.9,
        random_seed=job.seed,
        progressbar=False,
    )
    seconds = time.perf_counter() - start

    predictive = model.sample_posterior_predictive(
        inputs(job, job.holdout),
        extend_idata=False,
        include_last_observations=True,
        var_names=["y"],
        random_seed=job.seed,
        progressbar=False,
    )
    mean = predictive["y"].mean("sample") * model.get_scales_as_xarray()["target_scale"]
    rows = {"date": job.holdout[case.time].to_xarray()}
    if case.group:
        rows[case.group] = job.holdout[case.group].astype(object).to_xarray()
    return Outcome(
        seconds=seconds,
        posterior=trace["posterior"].to_dataset()[[rv.name for rv in model.model.free_RVs]],
        divergences=int(trace["sample_stats"]["diverging"].sum()),
        prediction=mean.sel(rows).to_numpy(),
    )


if __name__ == "__main__":
    serve(fit, ["pymc-marketing", "pymc", "nutpie"])
