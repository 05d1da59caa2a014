"""The report's warnings about a fit: failed checks, and the limits of observational data."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from torchdemand.errors import ConvergenceWarning, DataWarning
from torchdemand.report.phrases import names

NOT_AN_EXPERIMENT = (
    "Past prices and spend are not experiments. If they were set in response to demand, in ways "
    "that the data do not record, these estimates are biased. Test a large change before you make "
    "it everywhere."
)


@contextmanager
def collecting(notes: list[str]) -> Iterator[None]:
    """Add the package's warnings within the block to `notes`, in place of showing them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    ours = (w for w in caught if issubclass(w.category, DataWarning | ConvergenceWarning))
    notes += dict.fromkeys(str(each.message) for each in ours)


def summary(checks: pd.DataFrame) -> str:
    """How many checks passed and failed, in a sentence or two."""
    worst = checks.drop_duplicates("check")["status"]  # failures come first
    failed, warned, passed = ((worst == status).sum() for status in ("fail", "warn", "pass"))
    if passed == len(worst):
        return f"All {passed} checks passed."
    counts = {"failed": failed, "raised a concern": warned, "passed": passed}
    tally = names(f"{count} {verdict}" for verdict, count in counts.items() if count)
    next_step = " Fix the failures before you act on this report." if failed else ""
    return f"Of {len(worst)} checks, {tally}.{next_step}"


def cautions(checks: pd.DataFrame) -> list[str]:
    """The messages of the checks that did not pass, failures first."""
    return list(checks["message"][checks["status"] != "pass"])
