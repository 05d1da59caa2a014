"""A first spec for a table, guessed from its columns."""

import json
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from torchdemand import models
from torchdemand.cli.guess_media import guess_media_arguments, with_followers
from torchdemand.errors import one_of

NAME_PATTERNS = {
    "time": "date|week|wk|month|time|period|day",
    "group": "store|region|geo|market|dma|shop|outlet|retid|state|country",
    "item": "product|item|sku|upc|brand|prodid|article",
    "target": "sales|revenue|conversions|orders|units|kpi",
    "units": "units|quantit|qty|volume|move|sales",
    "price": "price",
    "media": "spend|cost|tv|radio|search|social|print|facebook|google|video|ooh|mdsp|email|_s$",
    "promotions": "promo|deal|feat|display|tpr",
}
_NEVER_GUESSED = "competitor|_per_|holiday|impression|click|_i$|unit.?cost"
_COMMENTS = {
    "time": "one row per period: dates or whole numbers",
    "group": "the store or region, if there are several",
    "item": "the product, if there are several",
    "target": "the column to explain",
    "media": "spend or impressions per channel",
    "spend": "each channel's cost column",
    "reach": "reach and frequency, where a channel has them",
    "follows_demand": "the demand that each channel's spend rises with",
    "organic": "unpaid channels",
    "levers": "other things that you set, whose contributions count from zero",
    "unit_value": "what one unit of the target earns",
    "population": "each region's size",
    "units": "units sold",
    "price": "the price per unit",
    "controls": "other drivers of the target",
    "features": "candidate predictors; the fit selects among them",
    "categorical": "features whose numbers are labels",
    "interactions": "columns to multiply; price by product gives each its own elasticity",
    "unpenalized": "what is never shrunk or dropped",
    "promotions": "non-zero in promoted rows",
    "series": "the variables of the vector autoregression",
}
_OPTIMIZER_EXAMPLES = [
    "",
    "# [rules]  # for torchdemand optimize",
    "# max_change = 0.1",
    "# endings = [0.49, 0.99]",
    "# min_units = 0.98",
    "",
    "# [promotions]  # for torchdemand calendar",
    "# offers = [0.1, { discount = 0.25, cost = 300 }]",
    "# slots = 4",
]


def guess_spec(
    frame: pd.DataFrame,
    path: str | None,
    model: str,
    read_options: dict[str, Any],
    channels: Iterable[str] = (),
) -> str:
    """A commented spec. A column that cannot be guessed is left as a comment to fill in.

    `channels` are known to be spend, whatever their names.
    """
    known = {name.casefold(): name for name in models.__all__}
    folded = re.sub("[-_ ]", "", model).casefold()
    name = known.get(folded) or one_of("model", model, models.__all__)
    spent = list(channels) if name == "MarketingMix" else []
    unused = [str(column) for column in frame.columns if column not in spent]

    def take_columns(role: str, kinds: str, most: int | None = 1) -> list[str]:
        """Remove from `unused` the columns of these dtype kinds whose names suit the role."""
        typed = [c for c in unused if frame[c].dtype.kind in kinds]
        candidates = [c for c in typed if not re.search(_NEVER_GUESSED, c, re.IGNORECASE)]
        hints = NAME_PATTERNS[role].split("|")
        found = [c for hint in hints for c in candidates if re.search(hint, c, re.IGNORECASE)]
        found.sort(key=lambda column: column.casefold() not in hints)
        found = list(dict.fromkeys(found or (candidates if kinds == "M" else [])))[:most]
        unused[:] = [column for column in unused if column not in found]
        return found

    keys = {"time": take_columns("time", "M") or take_columns("time", "iu")}
    keys |= {role: take_columns(role, "Oiu") for role in ("group", "item")}
    for role in ("item", "group"):
        others = [column for other in keys if other != role for column in keys[other]]
        # A column that tells no rows apart, such as a count of stores, is not a key.
        if others and not frame.duplicated(others).any():
            unused, keys[role] = unused + keys[role], []
    lists: dict[str, Any] = {}
    if name == "MarketingMix":
        roles = guess_media_arguments(unused, [c for c in unused if frame[c].dtype.kind in "fiu"])
        single = {"target": take_columns("target", "fiu")}
        paid = [*spent, *take_columns("media", "fiu", None)]
        if "spend" in roles:
            roles["spend"] |= {column: column for column in paid}
        controls = [*roles.pop("controls", []), *take_columns("price", "fiu")]
        lists = with_followers(
            {"media": list(roles.get("spend", paid)), "controls": controls} | roles
        )
    else:
        single = {role: take_columns(role, "fiu") for role in ("units", "price")}
        promotions = take_columns("promotions", "fiu", None)
        labels = keys["group"] + keys["item"]
        lists = {"controls": promotions}
        if name == "SparseDemand":
            lists = {"features": labels, "categorical": labels, "promotions": promotions}
            # An elasticity per item, without a penalty, which would shrink and merge them.
            by_item = [single["price"] + keys["item"]] if single["price"] and keys["item"] else []
            lists |= {"interactions": by_item, "unpenalized": [*single["price"], *by_item]}
        if name == "MultiStoreVAR":
            single, lists = {}, {"series": single["units"] + single["price"] + promotions}
    lines = [
        "# The columns below are guesses. Check each, then run: torchdemand fit SPEC --out DIR",
        "",
        "[data]",
        *(
            f"{key} = {as_toml(value)}"
            for key, value in ({"path": path} | read_options).items()
            if value is not None
        ),
        *(_line(role, found[0] if found else "") for role, found in keys.items()),
        "",
        "[model]",
        f'name = "{name}"',
        *(_line(role, found[0] if found else "") for role, found in single.items()),
        *(_line(role, found) for role, found in lists.items()),
        *(["", "# Not used yet:"] if unused else []),
        *(f"#   {as_toml(column)}" for column in unused),
        "",
        "[fit]",
        'method = "auto"',
        "seed = 0",
        *(_OPTIMIZER_EXAMPLES if name == "DemandSystem" else []),
    ]
    return "\n".join(lines) + "\n"


def as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return (
            f"{{ {', '.join(f'{as_toml(key)} = {as_toml(each)}' for key, each in value.items())} }}"
        )
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _line(key: str, value: Any) -> str:
    return f"{'' if value else '# '}{key} = {as_toml(value)}  # {_COMMENTS[key]}"
