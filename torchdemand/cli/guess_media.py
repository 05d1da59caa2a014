"""A marketing mix's arguments, guessed from the names of a table's columns."""

import re
from typing import Any

_MEASURES = {
    "spend": "spend|cost",
    "volume": "impressions?|imps?|views|grps?|clicks",
    "reach": "reach",
    "frequency": "frequency|freq",
}
_OTHER_ARGUMENTS = {
    "unit_value": "(revenue|value|profit|margin).per|order.value|^aov$",
    "population": "^(population|households|pop)$",
    "follows_demand": "quer(y|ies)|gqv|searches|search.?(volume|demand|interest)|google.?trends",
    "controls": "control",
    "organic": "organic|newsletter|(e-?mails?|push).?(sends|sent|opens)",
    "levers": "promo",
}
_SEARCH = re.compile("search|adwords|(?<![a-z])(sem|sea|ppc)(?![a-z])", re.IGNORECASE)


def guess_media_arguments(unused: list[str], numeric: list[str]) -> dict[str, Any]:
    """The arguments that the columns' names suggest. The columns used are removed from `unused`."""
    found: dict[str, Any] = {}
    for role, pattern in _OTHER_ARGUMENTS.items():
        named = [c for c in unused if c in numeric and re.search(pattern, c, re.IGNORECASE)]
        named = [c for c in named if role == "controls" or _channel_and_measure(c)[1] != "spend"]
        single = role in ("unit_value", "population")
        if named := named[:1] if single else named:
            found[role] = named[0] if single else named
            unused[:] = [column for column in unused if column not in named]
    by_stem: dict[str, dict[str, str]] = {}
    for column in (column for column in unused if column in numeric):
        stem, measure = _channel_and_measure(column)
        by_stem.setdefault(stem, {}).setdefault(measure, column)
    for columns in by_stem.values():
        pair = [columns[key] for key in ("reach", "frequency") if key in columns]
        if "spend" not in columns or not ("volume" in columns or len(pair) == 2):
            continue
        channel = columns.get("volume", columns["spend"])
        found.setdefault("spend", {})[channel] = columns["spend"]
        if len(pair) == 2:
            found.setdefault("reach", {})[channel] = pair
        used = {channel, columns["spend"], *found.get("reach", {}).get(channel, ())}
        unused[:] = [column for column in unused if column not in used]
    return found


def with_followers(arguments: dict[str, Any]) -> dict[str, Any]:
    """Give the search channels the column of queries. With no such channel it is a control."""
    columns = arguments.pop("follows_demand", [])
    search = [name for name in arguments["media"] if _SEARCH.search(name)]
    followers = dict.fromkeys(
        (x for x in search if x not in arguments.get("reach", ())), *columns[:1]
    )
    if columns and followers:
        arguments, columns = arguments | {"follows_demand": followers}, columns[1:]
    return arguments | {"controls": [*arguments["controls"], *columns]}


def _channel_and_measure(column: str) -> tuple[str, str]:
    """The channel that a column's name is about, and what it measures."""
    for measure, words in _MEASURES.items():
        stem, count = re.subn(f"(?<![a-z])({words})(?![a-z])", "", column.casefold())
        if count:
            return re.sub(r"[\W_]+", "", stem), measure
    return column, ""
