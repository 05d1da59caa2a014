"""The findings of checks, and the table that lists them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple, dataclass, fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchdemand.analysis.display import CheckTable
from torchdemand.errors import one_of

Status = Literal["pass", "warn", "fail"]
STATUSES: tuple[Status, ...] = ("pass", "warn", "fail")
_MOST_ROWS = 5  # that one check may have in the table


@dataclass(frozen=True)
class Finding:
    """One row of `fit.check()` or `check_data`. A check is a function that returns findings.

    Attributes:
        check: the check's name.
        status: "pass", "warn" or "fail".
        subject: the column, channel or product that it is about.
        figure: the number that was judged.
        message: what is wrong, and what to do next.
    """

    check: str
    status: Status
    subject: Any = ""
    figure: float = np.nan
    message: str = ""

    def __post_init__(self) -> None:
        one_of("status", self.status, STATUSES)


Findings = Iterator[Finding]
Check = Callable[[Any], Finding | Iterable[Finding] | None]


def status_of(figure: float, warn: float, fail: float = np.inf) -> Status:
    """The status of a figure that is worse when larger, given the limits for each status."""
    return "fail" if figure > fail else "warn" if figure > warn else "pass"


def graded(
    check: str, subject: Any, figure: float, message: str, warn: float, fail: float = np.inf
) -> Finding:
    return Finding(check, status_of(figure, warn, fail), subject, figure, message)


def run_checks(checks: Iterable[Check], checked: Any) -> list[Finding]:
    """The findings of each check on a model or a fit."""
    findings: list[Finding] = []
    for check in checks:
        given = check(checked)
        listed = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
        if odd := [each for each in listed if not isinstance(each, Finding)]:
            name = getattr(check, "__name__", check)
            raise TypeError(f"Check {name} must give td.analysis.Finding, not {odd[0]!r}.")
        findings += listed
    return findings


def worst_of_each_check(findings: Iterable[Finding]) -> list[Finding]:
    """Each check's worst few problems. A check that passes gets one row, with its top figure."""
    by_check: dict[str, list[Finding]] = {}
    for finding in findings:
        by_check.setdefault(finding.check, []).append(finding)
    rows = []
    for found in by_check.values():
        found.sort(key=lambda x: (STATUSES.index(x.status), np.nan_to_num(x.figure)), reverse=True)
        problems = [each for each in found if each.status != "pass"]
        notes = [x for x in found if x.check == "terms" and x.status == "pass"]
        rows += [*notes, *problems[:_MOST_ROWS]] or [replace(found[0], message="")]
        if (rest := len(problems) - _MOST_ROWS) > 0:
            rows[-1] = replace(rows[-1], message=f"{rows[-1].message} {rest:,} more are like it.")
    return rows


def as_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """The table of findings, with the failures first."""
    ordered = sorted(findings, key=lambda each: -STATUSES.index(each.status))
    columns = [field.name for field in fields(Finding)]
    table = pd.DataFrame(map(astuple, ordered), columns=columns)
    return CheckTable(table.astype({"figure": float}))
