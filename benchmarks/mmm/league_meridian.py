"""Meridian with automatic knots, and otherwise its defaults, on a simulated business."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
from meridian.analysis.analyzer import Analyzer
from meridian.model.model import Meridian
from meridian.model.spec import ModelSpec

from mmm.cases import Case
from mmm.league import CHAINS, DRAWS, WARM_UP, Returns, serve
from mmm.run_meridian import PARAMETERS, input_data


def fit(case: Case, frame: pd.DataFrame, seed: int) -> Returns:
    """Fit, and take ROI from the library's own analysis."""
    if case.group:
        # The businesses have no population, so a region's mean sales stand for its size.
        frame = frame.assign(population=frame.groupby(case.group)[case.target].transform("mean"))
        case = replace(case, population="population")
    start = time.perf_counter()
    model = Meridian(input_data(case, frame), ModelSpec(enable_aks=True))
    model.sample_posterior(n_chains=CHAINS, n_adapt=WARM_UP, n_burnin=0, n_keep=DRAWS, seed=seed)
    trace = model.inference_data
    seconds = time.perf_counter() - start
    roi = Analyzer(model_context=model.model_context, inference_data=trace).roi()
    order = trace.posterior.indexes["media_channel"].get_indexer(case.media)
    return Returns(
        seconds=seconds,
        roi=np.asarray(roi)[..., order],
        posterior=trace.posterior[[name for name in PARAMETERS if name in trace.posterior]],
        divergences=int(trace.sample_stats["diverging"].sum()),
    )


if __name__ == "__main__":
    serve(fit)
