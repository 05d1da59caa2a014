"""Labels of groups, items and categories."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.frames import as_name
from torchdemand.errors import DataError, listing, warn

Label = str | int | float | bool | None
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\u00ad]")


def plain(value: Any) -> Label:
    """A label as a plain Python value. Whole floats become integers: 2.0 is store 2."""
    if isinstance(value, np.generic) and value.dtype.kind != "M":
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def levels_of(column: pd.Series) -> list[Label]:
    """The distinct labels of a column, sorted so that row order does not matter."""
    distinct = {str(label): label for label in map(plain, column.dropna().unique())}
    return sorted(distinct.values(), key=lambda label: (isinstance(label, str), label))


def encode(column: pd.Series, levels: Sequence[Label]) -> np.ndarray:
    """Each row's index into `levels`, or -1. A code matches whether it is a number or text.

    Without an exact match, a label matches the one level that differs only by spaces, case or
    Unicode form.
    """
    lookup = {str(label): index for index, label in enumerate(levels)}
    codes, distinct = pd.factorize(column)
    names = [str(plain(value)) for value in distinct]
    if not lookup.keys() >= set(names):
        counts, taken = Counter(map(comparable_label, lookup)), set(names)
        unique = {k: i for k, i in lookup.items() if counts[comparable_label(k)] == 1}
        near = {comparable_label(k): i for k, i in unique.items() if k not in taken}
        near |= {k.strip(): i for k, i in unique.items()}
        found = {
            name: near.get(name.strip(), near.get(comparable_label(name), -1)) for name in names
        }
        lookup = found | lookup
    return np.array([*(lookup[name] for name in names), -1])[codes]


def comparable_label(label: Any) -> str:
    return _as_seen(label).casefold()


def _as_seen(label: Any) -> str:
    """Without what a reader cannot see: odd spaces, and how accents and wide letters are stored."""
    text = str(label)
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))
    return " ".join(text.split())


def spellings(column: pd.Series) -> list[list[Any]]:
    """The sets of a column's labels that differ only by spaces or case, the commonest first."""
    alike = defaultdict(list)
    for label in column.value_counts().pipe(lambda counts: counts.index[counts > 0]):
        alike[comparable_label(plain(label))].append(label)
    return [each for each in alike.values() if len({str(plain(x)) for x in each}) > 1]


def differences(labels: Iterable[Any]) -> str:
    """In words, how labels from `spellings` may differ."""
    is_plain = all(_as_seen(x) == " ".join(str(x).split()) for x in labels)
    return "spaces or case" if is_plain else "spaces, case or Unicode form"


def with_one_spelling(
    frame: pd.DataFrame, keys: list[str], periods: np.ndarray, overlap: bool
) -> pd.DataFrame:
    """Merge labels of a key that differ only by spaces or case.

    Labels that both have a row for the same period and other keys may be two things, and are kept
    apart. With `overlap`, those are merged too if they differ only by spaces.
    """
    for key in keys:
        merged, apart = [], []
        for labels in spellings(frame[key]):
            rows = frame[key].isin(labels).to_numpy()
            other_keys = [other for other in keys if other != key]
            cells = frame.loc[rows, other_keys].assign(_=periods[rows])
            only_spaces = len(set(map(_as_seen, labels))) == 1
            if cells.duplicated().any() and not (overlap and only_spaces):
                apart.append(labels)
                continue
            spelling = min(labels, key=lambda label: str(label) != _as_seen(label))
            frame = frame.assign(**{key: frame[key].astype(object).mask(rows, spelling)})
            merged.append(labels)
        outcomes = {"taken as one": merged, "kept apart, as their rows overlap": apart}
        for outcome, sets in outcomes.items():
            if sets:
                more = "; and more" if len(sets) > 5 else ""
                named = "; ".join(listing(each) for each in sets[:5]) + more
                how = differences(label for each in sets for label in each)
                warn(f"In column {key!r}, {named} differ only by {how}, and were {outcome}.")
    return frame


def column_list(argument: str, names: str | Iterable[str] | None) -> list[str]:
    """An argument that names one or several columns, as a list without repeats."""
    if names is None:
        return []
    names = as_name(names)
    listed = [names] if isinstance(names, str) else list(map(as_name, names))
    repeated = {name for name in listed if listed.count(name) > 1}
    if repeated:
        raise DataError(f"{argument} names {listing(sorted(repeated))} twice. List each once.")
    return listed


def check_filled(column: pd.Series) -> None:
    if (blank := column.isna()).any():
        rows = listing(column.index[blank])
        raise DataError(f"Column {column.name!r} is blank in rows {rows}. Fill or drop them.")


def is_text(column: pd.Series) -> bool:
    """Whether a column holds words. Numbers saved as text, such as "1,200", do not count."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    levels = levels_of(column) if column.dtype.kind == "O" else []
    words = [v for v in levels if isinstance(v, str) and any(map(str.isalpha, v))]
    return len(words) > len(levels) / 2
