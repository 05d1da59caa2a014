"""Meridian with its defaults (JAX, float64, Hill curves, ROI priors) and one knot.

It has no Fourier terms, so it fits no seasonality. Passing them as controls made both its ESS
per second and its hold-out error worse on robyn.
"""

import time

import numpy as np
import pandas as pd
from meridian import backend
from meridian.analysis.analyzer import Analyzer
from meridian.analysis.tensors import DataTensors
from meridian.data.data_frame_input_data_builder import DataFrameInputDataBuilder
from meridian.data.input_data import InputData
from meridian.model.model import Meridian
from meridian.model.spec import ModelSpec

from mmm.cases import LAGS, PEER_CHAINS, Case
from mmm.runner import Job, Outcome, serve

# Meridian discards the standardised regional offsets that it samples; tau_g, beta_gm and
# gamma_gc are the coefficients made from them.
PARAMETERS = [
    "knot_values",
    "sigma",
    "alpha_m",
    "ec_m",
    "eta_m",
    "roi_m",
    "gamma_c",
    "xi_c",
    "tau_g",
    "beta_gm",
    "gamma_gc",
]


def input_data(case: Case, frame: pd.DataFrame) -> InputData:
    """Convert a table, with spend standing for both exposure and cost."""
    frame = frame.assign(time=frame[case.time].dt.strftime("%Y-%m-%d"))
    if case.group:
        frame = frame.rename(columns={case.group: "geo"})
    media = list(case.media)
    builder = (
        DataFrameInputDataBuilder(kpi_type="non_revenue" if case.revenue_per_target else "revenue")
        .with_kpi(frame, kpi_col=case.target)
        .with_media(frame, media_cols=media, media_spend_cols=media, media_channels=media)
        .with_controls(frame, control_cols=list(case.controls))
    )
    if case.population:
        builder = builder.with_population(frame, population_col=case.population)
    if case.revenue_per_target:
        builder = builder.with_revenue_per_kpi(frame, revenue_per_kpi_col=case.revenue_per_target)
    return builder.build()


def predict(job: Job, model: Meridian) -> np.ndarray:
    """Predict the hold-out rows by sliding the training window forward over them.

    Meridian only predicts as many weeks as it was fitted on. Sliding is exact, because one knot
    makes the baseline constant. Its own hold-out mask would instead let the held-out weeks into
    the scaling, and make every gradient pay for them.
    """
    case = job.case
    window = pd.concat([job.train, job.holdout], ignore_index=True).tail(len(job.train))
    data = input_data(case, window)
    analyzer = Analyzer(model_context=model.model_context, inference_data=model.inference_data)
    draws = analyzer.expected_outcome(
        new_data=DataTensors(
            media=backend.to_tensor(data.media.to_numpy(), dtype=backend.float_dtype),
            controls=backend.to_tensor(data.controls.to_numpy(), dtype=backend.float_dtype),
        ),
        aggregate_geos=False,
        aggregate_times=False,
        use_kpi=True,
    )
    mean = data.kpi.copy(data=np.asarray(draws).mean(axis=(0, 1)))
    rows = {"time": job.holdout[case.time].dt.strftime("%Y-%m-%d").to_xarray()}
    if case.group:
        rows["geo"] = job.holdout[case.group].to_xarray()
    return mean.sel(rows).to_numpy().ravel()


def fit(job: Job) -> Outcome:
    """Fit on the training weeks and predict the rest, carry-over included."""
    start = time.perf_counter()
    model = Meridian(input_data(job.case, job.train), ModelSpec(knots=1, max_lag=LAGS))
    model.sample_posterior(
        n_chains=PEER_CHAINS, n_adapt=job.draws, n_burnin=0, n_keep=job.draws, seed=job.seed
    )
    trace = model.inference_data
    seconds = time.perf_counter() - start
    return Outcome(
        seconds=seconds,
        posterior=trace.posterior[PARAMETERS],
        divergences=int(trace.sample_stats["diverging"].sum()),
        prediction=predict(job, model),
    )


if __name__ == "__main__":
    serve(fit, ["google-meridian", "jax"])
