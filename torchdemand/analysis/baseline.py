"""What a moving baseline found in the data."""

import pandas as pd

from torchdemand.analysis.draws import Fitted, term_of


def jumps(fit: Fitted) -> pd.DataFrame:
    """The baseline's jumps, a row each, by date.

    The columns are the `start` and `end`; the `kind`: "step", "outlier", "closure" or "unfinished";
    the `series`, or "(all)"; and the `change`, as a share of the target. That change is a first
    estimate, from before the sampling.

    Args:
        fit: of a model whose baseline looks for jumps, as the default `MarketingMix` does.
    """
    found = getattr(term_of(fit, "process")[1], "jumps", None)
    if found is None:
        raise ValueError("This model's baseline did not look for jumps. Pass jumps=True.")
    return found.listed()
