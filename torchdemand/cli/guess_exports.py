"""A first spec for a folder of exports, guessed from each file's columns."""

import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from torchdemand.cli.guess_spec import NAME_PATTERNS, as_toml, guess_spec
from torchdemand.data import combine_exports
from torchdemand.data.dates import header_dates
from torchdemand.data.files.column_types import typed_columns
from torchdemand.data.files.parts import read_parts
from torchdemand.data.files.units_and_totals import without_units_and_totals
from torchdemand.data.read_options import ReadOptions
from torchdemand.errors import DataError, DataWarning

_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".parquet")
_PATTERNS = NAME_PATTERNS | {
    "split": "channel|medium|platform|campaign|network|source",
    "spend": "cost|spen[dt]|budget|investment|kosten",
    "revenue": "revenue|amount|net|turnover|sales|value|total",
    "units": "units|quantit|qty",
    "level": "price|temp|rate|index|promo|deal|feat|display|tpr|holiday|share",
}
_RATIOS = r"/|\bper\b|_per_|avg|cp[acm]|ctr|unit.?cost"
_KINDS = "search|shopping|video|display|social|pmax|youtube|facebook|instagram|tv|radio|print"
_MOST_CHANNELS = 8


def guess_folder_spec(folder: Path, shown: Path, model: str, reading: dict[str, Any]) -> str:
    """`shown` is the folder's path from the spec. A file that makes no sense gets a comment."""
    is_mix, exports, remarks = "mix" in model.casefold(), dict[str, Any](), []
    for file in sorted(x for x in folder.iterdir() if x.suffix.lower() in _SUFFIXES):
        name = re.sub(r"\W+", "_", file.name.partition(".")[0]).strip("_").lower() or "export"
        name += f"_{len(exports)}" * (name in exports)
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                exports[name] = file, _guess_export(file, name, is_mix, ReadOptions(**reading))
        except DataError as error:
            remarks.append(f"# Left out: {as_toml(file.name)}: {' '.join(str(error).split())}")
    if not exports:
        raise DataError(f"{folder} holds no export with dates. {' '.join(remarks)}")
    exports = dict(sorted(exports.items(), key=lambda each: not _holds_sales(each[1][1])))
    given = {name: {"data": file, "read": reading} | x for name, (file, x) in exports.items()}
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            table = combine_exports(given).table
    except DataError as error:  # the draft is still of use, to correct
        remarks.append(f"# These guesses do not yet combine: {' '.join(str(error).split())}")
        table = pd.DataFrame({"week_start": pd.to_datetime([])})
    if is_mix and "units" in next(iter(exports.values()))[1]:  # a mean over baskets is no lever
        table = table.drop(columns="price", errors="ignore")
    sections, spent = [], []
    for name, (file, fields) in exports.items():
        fields = {"path": (shown / file.name).as_posix()} | fields
        sections += [f"[exports.{name}]", *(f"{k} = {as_toml(x)}" for k, x in fields.items()), ""]
        if not _holds_sales(fields) and "sum" in fields:
            spent += fields.get("channels", fields["sum"])
    options = reading | {"period": "week"}
    head, body = guess_spec(table, None, model, options, [x for x in spent if x in table]).split(
        "\n\n", 1
    )
    order = "# The first export sets the rows. To see the table, run: torchdemand combine SPEC"
    return "\n".join([head, order, *remarks, "", *sections, body])


def _holds_sales(fields: dict[str, Any]) -> bool:
    names = " ".join(fields.get("sum", ())) if "split" not in fields else ""
    return "units" in fields or bool(re.search(_PATTERNS["target"], names, re.IGNORECASE))


def _guess_export(file: Path, name: str, is_mix: bool, options: ReadOptions) -> dict[str, Any]:
    try:
        raw = next(read_parts(file, options))
    except DataError:
        raw = next(read_parts(file, options, is_wide=True))
    dated = header_dates(raw.cells.columns)
    cells = raw.cells.drop(columns=dated) if len(dated) > 1 else without_units_and_totals(raw.cells)
    times = [x for x in cells if re.search(_PATTERNS["time"], x, re.IGNORECASE)]
    frame = typed_columns(raw._replace(cells=cells), options._replace(text=times))
    unused = list(frame)

    def take(role: str, kinds: str, most: int | None = 1) -> list[str]:
        typed = [x for x in unused if frame[x].dtype.kind in kinds]
        typed = [x for x in typed if role == "level" or not re.search(_RATIOS, x, re.IGNORECASE)]
        hints = _PATTERNS[role].split("|")
        found = [x for hint in hints for x in typed if re.search(hint, x, re.IGNORECASE)]
        found = list(dict.fromkeys(found))[:most]
        unused[:] = [column for column in unused if column not in found]
        return found

    time = (
        []
        if len(dated) > 1
        else take("time", "O") or [x for x in frame if frame[x].dtype.kind == "M"]
    )
    if not (time or len(dated) > 1):
        raise DataError("no column holds dates.")
    fields: dict[str, Any] = {"time": time[:1], "group": take("group", "Oiu")}
    split, item = take("split", "O"), take("item", "Oiu")
    fields["item"] = [] if is_mix else item
    spend = take("spend", "fiu", 1 if split else None) if time else []
    if not time:
        fields["mean" if re.search(_PATTERNS["level"], name) else "sum"] = [[name]]
        split = split or [x for x in unused if frame[x].dtype.kind == "O"][:1] * (
            not fields["group"] and not item
        )
    elif not split and (units := take("units", "fiu")):
        revenue = take("revenue", "fiu")
        fields |= {
            "units": units,
            "revenue": revenue,
            "price": [] if revenue else take("price", "fiu"),
        }
    elif split and spend:
        fields["sum"] = [spend]
    else:
        levels, split = take("level", "fiu", None), []
        amounts = {x: x for x in [*take("target", "fiu"), *take("media", "fiu", None)]}
        amounts |= {name: spend[0]} if len(spend) == 1 else {x: x for x in spend}
        fields |= {"sum": [amounts] * bool(amounts), "mean": [levels] * bool(levels)}
        if not (amounts or levels):
            fields["mean"] = [[x for x in unused if frame[x].dtype.kind in "fiu"]]
    if split:
        fields |= {"split": split, "channels": [_channels(name, frame[split[0]])]}
    return {key: found[0] for key, found in fields.items() if found}


def _channels(name: str, labels: pd.Series) -> dict[str, Any]:
    """By the kinds of media that campaigns' names speak of, or else a column for each label."""
    distinct = [x for x in labels.dropna().astype(str).unique() if not re.search("total", x, re.I)]
    found = [re.findall(rf"(?<![a-z])({_KINDS})(?![a-z])", x.casefold()) for x in distinct]
    if len(distinct) <= _MOST_CHANNELS and not re.search("campaign", str(labels.name), re.I):
        return {re.sub(r"\W+", "_", x).strip("_").lower(): x for x in distinct}
    kinds = sorted({each[0] for each in found if each})
    if len(kinds) < 2 or any(sum(kind in x.casefold() for kind in kinds) > 1 for x in distinct):
        return {name: "*"}
    return {f"{name}_{kind}": f"*{kind}*" for kind in kinds} | (
        {} if all(found) else {f"{name}_other": "*"}
    )
