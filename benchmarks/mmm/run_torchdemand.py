"""torchdemand with its defaults, the moving baseline among them, and the cases' 8 lags."""

import time
from typing import Any

from mmm.cases import Case
from mmm.runner import Job, Outcome, serve

# By name, since the package loads lazily and imports are not timed for any tool.
from torchdemand import Fit, MarketingMix, Panel, analysis
from torchdemand import fit as fit_model


def fit(job: Job) -> Outcome:
    """Fit on the training weeks and predict the rest, carry-over included."""
    case, train, holdout = job.case, job.train, job.holdout
    if job.warm_up and case.group:
        # Numba compiles for types, not sizes, so a few regions fill its cache.
        regions = train[case.group].unique()[:3]
        train = train[train[case.group].isin(regions)]
        holdout = holdout[holdout[case.group].isin(regions)]

    start, cpu_start = time.perf_counter(), time.process_time()
    panel = Panel.from_frame(train, time=case.time, group=case.group)
    model = MarketingMix(panel, case.target, case.media, case.controls, lags=8, **as_bought(case))
    result = fit_model(model, panel, seed=job.seed, progress=False, min_ess=job.min_ess)
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start

    return Outcome(
        seconds=seconds,
        cpu_seconds=cpu_seconds,
        posterior=result.to_arviz(log_likelihood=False).posterior,
        divergences=int(result.diagnostics.divergences),
        prediction=result.predict(holdout.drop(columns=case.target))["mean"].to_numpy(),
        converged=bool(result.diagnostics.converged),
        answers=answers(case, result) if case.spend else None,
    )


def as_bought(case: Case) -> dict[str, Any]:
    """The arguments for a case whose media are impressions."""
    if not case.spend:
        return {}
    return {
        "spend": case.spend,
        "organic": case.organic,
        "levers": case.levers,
        "reach": {case.media[-1]: case.reach} if case.reach else None,
        "unit_value": case.revenue_per_target,
        "population": case.population,
    }


def answers(case: Case, result: Fit) -> dict[str, list[float]]:
    """Each channel's ROI, and any best frequency."""
    tables = [analysis.roi(result)]
    if case.reach:
        tables.append(analysis.optimal_frequency(result).set_axis(["best frequency"]))
    columns = ["mean", "lower", "upper"]
    return {name: list(row) for each in tables for name, row in each[columns].iterrows()}


if __name__ == "__main__":
    serve(fit, ["torch", "numba"])
