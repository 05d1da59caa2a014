"""What a user says about one export."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from torchdemand.data.labels import column_list
from torchdemand.data.read_options import ReadOptions
from torchdemand.errors import check_flag, one_of

#: Columns of an export, or a dict from the names that they get in the table to theirs.
Columns: TypeAlias = str | Sequence[str] | Mapping[str, str] | None


@dataclass(frozen=True)
class Export:
    """One source of `combine_exports`. Its fields name its own columns.

    Attributes:
        data: a file, as for `read_table`, or a table. A list of files is read as one.
        time: its dates: of days, weeks or months. None is for a wide sheet, whose column names are
            dates. Its values are then called "value", or take the one name in `sum` or `mean`.
        group: its stores or regions. Without them, its amounts are split by the groups' size.
        item: its products.
        sum: amounts that add up, such as spend. A dict renames them, as in `{"tv": "Cost"}`.
        mean: levels, such as a temperature or a flag, which are averaged over the days.
        units: of till lines, negative for a return. It gives `units`, `revenue` and `price`.
        revenue: what each of those lines took, negative for a return.
        price: in place of `revenue`, each line's price for one unit.
        split: a column such as the campaign, whose labels become columns of the table.
        channels: by such a column, the labels that go into it, in which * stands for any text.
            None gives each label its own.
        scale: by column, a factor such as 1e-6 for millionths. A name with "micros" has that one.
        week_labels: whether its weeks are labelled by their "first" or "last" day. By default the
            name of `time` decides.
        complete: it covers the whole table, so that nothing was spent outside its own dates.
        read: options of `read_table`, such as `sheet` and `dayfirst`.
    """

    data: Any
    time: str | None = None
    group: str | None = None
    item: str | None = None
    sum: Columns = None
    mean: Columns = None
    units: str | None = None
    revenue: str | None = None
    price: str | None = None
    split: str | None = None
    channels: Mapping[str, str | Sequence[str]] | None = None
    scale: Mapping[str, float] = field(default_factory=dict)
    week_labels: Literal["first", "last"] | None = None
    complete: bool = False
    read: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        one_of("week_labels", self.week_labels, ["first", "last", None])
        check_flag("complete", self.complete)
        for key in self.read:
            one_of("option in read", key, ReadOptions._fields)
        if (self.revenue and self.price) or ((self.revenue or self.price) and not self.units):
            raise ValueError("Till lines need units, and either revenue or price.")
        if self.channels is not None and not (self.split and isinstance(self.channels, Mapping)):
            raise ValueError("channels needs split=, and is a dict such as {'tv': 'TV *'}.")
        if self.split and self.units:
            raise ValueError("Till lines cannot be split into columns. Name their item= instead.")
        if self.time is None and (len(named(self.sum) | named(self.mean)) > 1 or self.units):
            raise ValueError("An export needs time=, unless it is a wide sheet of one measure.")
        if self.time is not None and not (self.sum or self.mean or self.units):
            raise ValueError("An export needs columns to sum, to take the mean of, or units.")


def named(columns: Columns) -> dict[str, str]:
    """By its name in the table, each column of the export."""
    if isinstance(columns, Mapping):
        return dict(columns)
    return {name: name for name in column_list("columns", columns)}


def is_file(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)
