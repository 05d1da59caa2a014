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
# Those of reach, of organic media and of levers, where a case has them.
FURTHER = ["alpha_rf", "ec_rf", "slope_rf", "eta_rf", "roi_rf", "beta_grf"]
FURTHER += ["alpha_om", "ec_om", "contribution_om", "contribution_n"]


def input_data(case: Case, frame: pd.DataFrame) -> InputData:
    """Convert a table, with spend standing for exposure too where there are no impressions."""
    frame = frame.assign(time=frame[case.time].dt.strftime("%Y-%m-%d"))
    if case.group:
        frame = frame.rename(columns={case.group: "geo"})
    media, spend = list(case.media), list(case.spend or case.media)
    plain = slice(-1 if case.reach else None)
    builder = (
        DataFrameInputDataBuilder(kpi_type="non_revenue" if case.revenue_per_target else "revenue")
        .with_kpi(frame, kpi_col=case.target)
        .with_media(frame, media[plain], spend[plain], media[plain])
        .with_controls(frame, control_cols=list(case.controls))
    )
    if case.reach:
        builder = builder.with_reach(
            frame, [case.reach[0]], [case.reach[1]], spend[-1:], media[-1:]
        )
    if case.organic:
        builder = builder.with_organic_media(frame, list(case.organic))
    if case.levers:
        builder = builder.with_non_media_treatments(frame, list(case.levers))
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
    names = ["media", "controls", "reach", "frequency", "organic_media", "non_media_treatments"]
    tensors = {
        name: backend.to_tensor(values.to_numpy(), dtype=backend.float_dtype)
        for name in names
        if (values := getattr(data, name)) is not None
    }
    draws = analyzer.expected_outcome(
        new_data=DataTensors(**tensors),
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
        posterior=trace.posterior[PARAMETERS + [x for x in FURTHER if x in trace.posterior]],
        divergences=int(trace.sample_stats["diverging"].sum()),
        prediction=predict(job, model),
        answers=answers(job.case, model) if job.case.spend else None,
    )


def answers(case: Case, model: Meridian) -> dict[str, list[float]]:
    """Each channel's ROI, and any best frequency, which Meridian gives without an interval."""
    model.sample_prior(10, seed=0)  # `optimal_freq` needs some
    analyzer = Analyzer(model_context=model.model_context, inference_data=model.inference_data)
    draws = np.asarray(analyzer.roi()).reshape(-1, len(case.media))
    summary = np.vstack([draws.mean(0), np.quantile(draws, [0.05, 0.95], axis=0)])
    found = dict(zip(case.media, summary.T.tolist(), strict=True))
    if case.reach:
        found["best frequency"] = [float(analyzer.optimal_freq()["optimal_frequency"].item())]
    return found


if __name__ == "__main__":
    serve(fit, ["google-meridian", "jax"])
