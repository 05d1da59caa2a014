"""CausalPy's synthetic control, in an environment of its own: `geo_causalpy.py FILE START`.

The file has a column for each control, and "treated". It is replaced by the ratio of the test's
sales to the counterfactual's, with the limits of CausalPy's 90% interval.
"""

import sys

import causalpy
import numpy as np
import pandas as pd

if __name__ == "__main__":
    table, start = pd.read_csv(sys.argv[1]), int(sys.argv[2])
    sampling = {"chains": 2, "draws": 500, "tune": 500, "cores": 1, "nuts_sampler": "nutpie"}
    model = causalpy.pymc_models.WeightedSumFitter(sample_kwargs=sampling | {"random_seed": 0})
    controls = [name for name in table if name != "treated"]
    result = causalpy.SyntheticControl(
        table, start, control_units=controls, treated_units=["treated"], model=model
    )
    totals = result.post_pred.sum("obs_ind").to_numpy().ravel()
    ratios = (
        table["treated"][start:].sum() / np.r_[totals.mean(), np.quantile(totals, [0.95, 0.05])]
    )
    pd.DataFrame([ratios], columns=["mean", "lower", "upper"]).to_csv(sys.argv[1], index=False)
