"""Parsing numbers written with decimal commas, thousands separators, currencies or percentages."""

import numpy as np
import pandas as pd
import pyarrow as pa

from torchdemand.errors import DataError, listing

_CURRENCY = r"(?:US\$|R\$|C\$|A\$|[$€£¥₹₩₽]|USD|EUR|GBP|CHF)"
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_THOUSANDS_GAP = "[ '’]"
# Alternatives stand in a group, or `fullmatch` in older pandas would anchor only one end of each.
_PLAIN = rf"(?:[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}|-?(?:inf|Inf|Infinity))"
# Leading zeros, more digits than a float keeps, or 12E3: a code, which a number would change.
_CODE = r"(?:0[0-9]+(?:[.,][0-9]+)?|[0-9]{19,}|[0-9]+[eE][0-9]+)"
# The usual output of a program. It implies `_PLAIN` and rules out `_CODE`, in one pass.
_SIMPLE = r"-?(?:0|[1-9][0-9]{0,17})(?:\.[0-9]+)?(?:[eE][-+][0-9]+)?"
_WHOLE = r"[-+]?[0-9]{1,18}"
_FIRST_CELLS = 100  # most text fails on its first cells, which saves a pass over the rest


def _pattern(point: str, group: str) -> str:
    """A number with this decimal mark and thousands mark. Indian grouping is allowed."""
    three = "[0-9]{3}"
    rest = rf"(?:[{group}][0-9][0-9])*(?:[{group}]{three})+|(?:{_THOUSANDS_GAP}{three})+"
    grouped = rf"[1-9][0-9]{{0,2}}(?:{rest})"
    return rf"[-+]?(?:(?:[0-9]+|{grouped})(?:[{point}][0-9]*)?|[{point}][0-9]+){_EXPONENT}"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class NumberText:
    """A column of text without blanks, which may be numbers.

    `marks` holds each decimal mark under which every cell is a number, so it is empty for words.
    `marked` says whether any cell has a point or a comma.
    """

    def __init__(self, cells: pd.Series, floats: np.ndarray | None = None) -> None:
        """`floats` is the result of `simple_floats(cells)`, if the caller has it."""
        self.floats = floats
        self.index, self.percent, self.marks = cells.index, False, set[str]()
        self.codes: np.ndarray | slice = slice(None)
        if floats is not None or _all_match(cells, _SIMPLE):
            self.text, self.plain = cells, True
            parts = cells.iloc[:_FIRST_CELLS], cells
            self.marked = any(part.str.contains(".", regex=False).any() for part in parts)
            by_comma = not self.marked or _all_match(cells, _PATTERNS[","])
            self.marks = {".", ","} if by_comma else {"."}
        else:
            self._read_formatted(cells)

    def _read_formatted(self, cells: pd.Series) -> None:
        # Each distinct text is read once.
        self.codes, distinct = pd.factorize(cells)
        self.text = text = pd.Series(distinct, name=cells.name)
        self.plain = _all_match(text, _PLAIN)
        if not self.plain:
            if not _possible_marks(_without_symbols(text[:_FIRST_CELLS])):
                return
            self.text = _without_symbols(text)
        if self.text.str.fullmatch(_CODE).any():
            return
        self.marks = _possible_marks(self.text) | ({"."} if self.plain else set())
        if self.marks and not self.plain:
            self.percent = _is_percentages(text, self.text)
        self.marked = bool(self.text.str.contains("[.,]").any())

    def looks_grouped(self, mark: str) -> bool:
        """Whether values such as 987 beside values such as 1.234 suggest a thousands mark."""
        if len(self.marks) < 2 or not self.text.str.fullmatch("-?[0-9]{3}").any():
            return False
        return bool(self.text.str.contains(mark, regex=False).any())

    def values(self, decimal: str) -> pd.Series:
        text = self.text
        if self.floats is not None and self.marked and decimal == ".":
            return pd.Series(self.floats, self.index, name=text.name)
        if not self.plain or decimal == ",":
            thousands = "," if decimal == "." else "."
            text = text.str.replace(f"[{thousands}]|{_THOUSANDS_GAP}", "", regex=True)
            text = text.str.replace(",", ".", regex=False)
        whole = not self.percent and _all_match(text, _WHOLE)
        if self.percent and not text.str.contains("[eE]").any():
            text = text + "e-2"  # exactly the number that 0.125 would be
        if whole:  # Arrow reads a plus sign only in a float
            text = text.str.removeprefix("+")
        numbers = pa.array(text).cast(pa.int64() if whole else pa.float64())
        by_row = numbers.to_numpy(zero_copy_only=False)[self.codes]
        values = pd.Series(by_row, self.index, name=text.name)
        return values / 100 if self.percent and not text.str.endswith("e-2").all() else values


def simple_floats(cells: pd.Series) -> np.ndarray | None:
    """The values, if all cells are like -12.5 and none is a code. Far faster than a pattern."""
    text = pa.table({"cells": pa.array(cells)})[0].cast(pa.large_string())
    if not all(_is_digits_and_marks(chunk) for chunk in text.chunks if len(chunk)):
        return None
    try:
        floats = text.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    return floats if np.abs(floats).max() < 1e17 else None


def _is_digits_and_marks(text: pa.Array) -> bool:
    """Whether all characters are digits or "-./", and no cell is empty or has a leading zero."""
    _, offsets, content = text.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
    if not (lengths := np.diff(bounds)).all():
        return False
    characters = np.frombuffer(content, np.uint8)
    used = characters[bounds[0] : bounds[-1]]
    if used.min() < ord("-") or used.max() > ord("9"):
        return False
    zeros = bounds[:-1][(characters[bounds[:-1]] == ord("0")) & (lengths > 1)]
    return bool((characters[zeros + 1] == ord(".")).all())


def _possible_marks(text: pd.Series) -> set[str]:
    return {mark for mark, pattern in _PATTERNS.items() if _all_match(text, pattern)}


def _all_match(text: pd.Series, pattern: str) -> bool:
    parts = [text.iloc[:_FIRST_CELLS], text] if len(text) > _FIRST_CELLS else [text]
    return all(part.str.fullmatch(pattern).all() for part in parts)


def _without_symbols(text: pd.Series) -> pd.Series:
    """Without currency and percent signs, and with any way of writing a minus put in front."""
    if text.str.contains("[０-９]").any():
        text = text.str.normalize("NFKC")
    for pattern, replacement in (
        ("[\u00a0\u202f\u2009]", " "),
        ("[−–]", "-"),
        (rf"^{_CURRENCY} *-$|^- *{_CURRENCY}$", "0"),  # an accountant's zero
        ('^"(.*)"$', r"\1"),
        (rf"^([-+(]?) ?{_CURRENCY} *| ?(?:{_CURRENCY}|%)(\)?)$", r"\1\2"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^(.*[0-9])-$", r"-\1"),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    return text


def _is_percentages(text: pd.Series, digits: pd.Series) -> bool:
    """Whether the column is percentages. Mixed units are refused."""
    with_sign = text[text.str.contains(_CURRENCY)]
    signs = with_sign.str.replace(rf"^.*?({_CURRENCY}).*$", r"\1", regex=True)
    percent = text.str.contains("%", regex=False)
    unsigned = text[~percent & digits.str.contains("[1-9]")]
    if signs.nunique() > 1 or (percent.any() and len(unsigned)):
        examples = [*text[percent][:1], *unsigned[:1]] if percent.any() else signs.unique()
        raise DataError(
            f"Column {text.name!r} mixes units: {listing(examples)}. Convert them to one, or leave "
            "the column as it is with text=."
        )
    return bool(percent.any())
