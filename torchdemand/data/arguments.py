"""The arguments `by=` and `promotions=`, which every model and analysis reads in the same way."""

from collections.abc import Iterable

from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.errors import check_flag, choose

Names = str | Iterable[str] | None


def by_columns(panel: Panel, by: Names, allowed: Iterable[str | None]) -> list[str]:
    """The columns that `by` names, among those by which a table is `allowed` to be split.

    "time", "group" and "item" stand for the panel's key columns, and "chain" for no split at all,
    unless an allowed column has that name.
    """
    columns = {name: name for name in allowed if name is not None}
    roles = {"time": panel.time, "group": panel.group, "item": panel.item}
    words = {word: name for word, name in roles.items() if name in columns} | {"chain": None}
    known = columns | {word: name for word, name in words.items() if word not in columns}
    chosen = (choose("label in by", name, known) for name in column_list("by", by))
    return list(dict.fromkeys(name for name in chosen if name is not None))


def is_by_group(panel: Panel, by: Names, by_group: bool, *also: str | None) -> bool:
    """Whether `by`, or the older flag `by_group`, asks for each store or region separately.

    `also` are further columns that `by` may name, since the table is split by them in any case.
    """
    named = by_columns(panel, by, [panel.group, *also])
    return check_flag("by_group", by_group) or panel.group in named


def promotion_columns(promotions: Names, promotion: Names) -> list[str]:
    """The columns given as `promotions=`, or under its older name `promotion=`."""
    if promotions is not None and promotion is not None:
        raise ValueError("Give promotions= or its older name promotion=, not both.")
    return column_list("promotions", promotion if promotions is None else promotions)
