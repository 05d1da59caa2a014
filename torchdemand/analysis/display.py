"""How results look in a notebook. All text is escaped, and the notebook's own colours apply."""

import textwrap
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd

_MOST_ROWS = 20
_LINE = 100
_STATUS_COLOURS = {"fail": "#d33b30", "warn": "#c77400", "pass": "#2e8b57"}


def number(value: float) -> str:
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{value:.2f}" if abs(value) >= 0.1 else f"{value:.2g}"


def estimate(row: Any, prefix: str = "") -> str:
    """A value with its interval, if it has one, in words."""
    lower, upper = (row[f"{prefix}_{side}" if prefix else side] for side in ("lower", "upper"))
    value = number(row[prefix or "mean"])
    return value if np.isnan(lower) else f"{value} (likely {number(lower)} to {number(upper)})"


def card(title: str, sentences: Iterable[str], tables: Mapping[str, pd.DataFrame]) -> str:
    """A heading, a few sentences, and some tables under their attributes' names."""
    parts = [f"<p><b>{escape(title)}</b></p>", *(f"<p>{escape(each)}</p>" for each in sentences)]
    for name, table in tables.items():
        if len(table):
            shown = table.to_html(
                float_format=number,
                na_rep="",
                max_rows=_MOST_ROWS,
                index=table.index.dtype.kind != "i" or any(table.index.names),
                border=0,
            )
            parts.append(f"<p><code>{escape(name)}</code></p>{shown}")
    # Without these classes, a notebook reads the text between two dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def gain_sentence(outcome: pd.DataFrame, what: str, chance_of_loss: float = np.nan) -> str:
    said = f"It changes {what} by {estimate(outcome.loc['gain'])}."
    return said + loss_sentence(chance_of_loss)


def previous_sentence(outcome: pd.DataFrame) -> str:
    """For a plan that follows a change in costs, a sentence to append to that on its gain."""
    if "previous" not in outcome.index:
        return ""
    today, nothing = outcome["mean"]["previous"], outcome["mean"]["current"]
    change = outcome.loc["gain_over_previous"]
    return (
        f" That is against doing nothing, by which the new costs change profit by "
        f"{(nothing - today) / abs(today):+.1%}. Against today's profit, the plan changes it by "
        f"{estimate(change)}, or {change['mean'] / abs(today):+.1%}."
    )


def loss_sentence(chance: float) -> str:
    """A sentence on the chance of a loss, to append to another. Empty for a point estimate."""
    if np.isnan(chance):
        return ""
    return f" The chance of a loss is {f'{chance:.0%}' if chance >= 0.01 else 'under 1%'}."


class CheckTable(pd.DataFrame):
    """A table of checks that prints its messages in full. A slice of it is a plain DataFrame."""

    def __repr__(self) -> str:
        if not self._has_its_columns():
            return super().__repr__()
        lines = (
            f"{status}  {message}" if status == "pass" else f"{status}  {check}: {message}"
            for status, check, message in self._lines()
        )
        return "\n".join(textwrap.fill(line, _LINE, subsequent_indent=" " * 6) for line in lines)

    def _repr_html_(self) -> str | None:
        if not self._has_its_columns():
            return super()._repr_html_()
        cell = '<td style="text-align:left;vertical-align:top{}">{}</td>'.format
        rows = [
            cell(f";font-weight:600;color:{_STATUS_COLOURS.get(status, 'inherit')}", escape(status))
            + cell("", escape(check))
            + cell("", escape(message))
            for status, check, message in self._lines()
        ]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'

    def _has_its_columns(self) -> bool:
        """Whether it is still a table of checks, since a user may have changed it in place."""
        wanted = ["check", "status", "subject", "figure", "message"]
        return list(self.columns) == wanted and len(self) > 0

    def _lines(self) -> list[tuple[str, str, str]]:
        """Each problem's status, check and message, then one line for all the checks that pass."""
        text = self.drop(columns="figure").map(str)
        passes = text["status"] == "pass"
        lines = [
            (status, f"{check} ({subject})" if subject else check, message)
            for check, status, subject, message in text[~passes].to_numpy()
        ]
        notes = text[
            passes & text["check"].isin(["terms", "model_notes"]) & (text["message"] != "")
        ]
        lines += [("note", check, message) for check, _, _, message in notes.to_numpy()]
        passed = ", ".join(text["check"][passes].unique())
        return [*lines, ("pass", "", passed)] if passed else lines
