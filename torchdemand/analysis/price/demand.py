"""Tables of price elasticities, and the effect of a price change on past sales."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.special
import torch
from torch import Tensor

from torchdemand.analysis.draws import (
    LEVEL,
    Draws,
    Fitted,
    all_draws,
    interval,
    price_column,
    tails,
    term_of,
    training_what_if,
)
from torchdemand.analysis.extrapolation import warn_if_extrapolating
from torchdemand.analysis.price.costs import lasting_columns, positions, required_price
from torchdemand.analysis.price.derivatives import predicted_elasticities
from torchdemand.analysis.price.tree_cross import TreeCross
from torchdemand.analysis.restored import cross_means
from torchdemand.core.param import Param
from torchdemand.data.arguments import Names, is_by_group
from torchdemand.data.labels import Label
from torchdemand.errors import check_count, choose, one_of
from torchdemand.modules.model import Model
from torchdemand.modules.predictor import predicts_from_terms
from torchdemand.modules.price.instruments import WEAK
from torchdemand.modules.term import is_as_declared
from torchdemand.modules.training_checks import unmeasured

TOTAL = "(all)"
_MANY_PRODUCTS, _NEAREST = 2000, 10
_ENOUGH_FOR_QUANTILES = 400  # with fewer draws, intervals come from a normal approximation


def price_system(model: Model) -> Any:
    """The model's term with own and cross price coefficients, or None."""
    terms = model.terms_with("price_matrix") | model.terms_with("price_index")
    return next(iter(terms.values()), None)


def is_by_tree(system: Any) -> bool:
    return system is not None and "price_index" in system.capabilities


def required_system(fit: Fitted) -> Any:
    return price_system(fit.model) or term_of(fit, "price_matrix")[1]


def holds_elasticities(model: Model, system: Any) -> bool:
    """Whether the system's coefficients are the elasticities, with nothing to add or rescale."""
    # Deals, switching and the stores' own slopes are offsets from the system's elasticities.
    offsets = _lasting_terms(model) | model.terms_with("store_slopes")
    readers = model.terms_reading([system.price])
    alone = all(
        term is system or (name in offsets and is_as_declared(term))
        for name, term in readers.items()
    )
    logs = model.likelihood.log and getattr(model.likelihood._link, "proportional", True)
    return alone and logs and predicts_from_terms(model) and is_as_declared(system)


def _lasting_terms(model: Model) -> dict[str, Any]:
    """The terms that make a lasting change differ from a deal."""
    return model.terms_with("deals") | model.terms_with("switching")


def is_own_price(table: pd.DataFrame) -> pd.Series:
    """Which rows of `elasticities` are own elasticities. All are, if the panel has no items."""
    return table["item"].eq(table["price_of"]) | table["item"].isna()


def elasticities(
    fit: Fitted,
    *,
    price: str | None = None,
    level: float = LEVEL,
    kind: Literal["temporary", "regular"] = "temporary",
    by_group: bool = False,
    by: Names = None,
    rivals: int | Iterable[Label] | None = None,
) -> pd.DataFrame:
    """The percentage change in `item`'s units for 1% more on the price of `price_of`.

    The columns are `item`, `price_of`, `mean`, `lower` and `upper`. There is a `group` column too
    where they differ by group. A model in which prices do not cross between items gives own
    elasticities alone.

    Args:
        fit: of a model with a price term, or of any model if `price` is given.
        price: the column to vary, which may be any input. None is the price term's own.
        level: the probability that each central interval holds, between 0 and 1.
        kind: "temporary" is the effect of a deal, while it runs. "regular" is that of a lasting
            change, once it has settled.
        by_group: the same as `by="group"`.
        by: "group", or the name of the panel's store column, for a row for each store, with its own
            slope where the model has one.
        rivals: beside each product's own, list only so many of its nearest rivals, or only the
            prices of these products. None lists all, or ten from 2,000 products on.
    """
    if rivals is not None and not isinstance(rivals, Iterable):
        check_count("rivals", rivals, 0)
    elif rivals is not None:
        rivals = [rivals] if isinstance(rivals, str) else list(rivals)
        rivals = [
            fit.panel.items[at] for at in positions("rivals", rivals, fit.panel.items, "an item")
        ]
    table = _elasticities(
        fit, price, level, kind, is_by_group(fit.panel, by, by_group, fit.panel.item), rivals
    )
    is_own = is_own_price(table)
    if isinstance(rivals, list):
        return table[is_own | table["price_of"].isin(rivals)].reset_index(drop=True)
    if rivals is None:
        return table
    keys = [table[key] for key in ("group", "item") if key in table]
    rank = table["mean"].abs().mask(is_own).groupby(keys).rank("first", ascending=False)
    return table[is_own | (rank <= rivals)].reset_index(drop=True)


def _elasticities(
    fit: Fitted, price: str | None, level: float, kind: str, by_group: bool, rivals: Any
) -> pd.DataFrame:
    lasting = choose("kind", kind, {"temporary": False, "regular": True})
    system, panel = price_system(fit.model), fit.panel
    usual = price_column(fit.model) if system is None else system.price
    if price is None and usual is None:
        raise ValueError("This model has no price term. Name the column, as in price='price'.")
    column = one_of("column", price or usual, fit.model.columns)
    if system is None or column != system.price or not holds_elasticities(fit.model, system):
        return predicted_elasticities(fit, column, level, lasting, by_group)
    own = _summary(fit, _name_of(fit, system.own), level)
    if lasting and _lasting_terms(fit.model):
        draws = {name: value.flatten(0, 1) for name, value in fit.result.draws.items()}
        with fit.model.using(draws):
            own = interval(_own(fit.model, system, lasting).cpu().numpy(), level)
    if is_by_tree(system):
        table = _from_the_tree(fit, system, own, level, rivals)
        table = _with_switching(fit, table, level) if lasting else table
        return _in_each_store(fit, system, table, lasting, level) if by_group else table
    table = _summary(fit, _name_of(fit, system.cross), level)
    row_item = panel.series_item if system.by_group else np.arange(len(panel.items))
    row, rival = np.divmod(np.arange(len(table)), len(panel.items))
    diagonal = row_item[row] == rival
    table.loc[diagonal] = own.to_numpy()
    items = pd.Index(panel.items)
    keys = {"item": items[row_item[row]], "price_of": items[rival]}
    if system.by_group:
        keys = {"group": pd.Index(panel.groups)[panel.series_group[row]]} | keys
    shown = diagonal | system.cross.get_buffer("mask").cpu().numpy().ravel()
    table = pd.concat([pd.DataFrame(keys), table], axis=1)[shown].reset_index(drop=True)
    table = _with_switching(fit, table, level) if lasting else table
    if by_group and not system.by_group:
        return _in_each_store(fit, system, table, lasting, level)
    return table


def _with_switching(fit: Fitted, table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Add what `Switching` does to lasting cross elasticities, as an independent normal error."""
    for term in fit.model.terms_with("switching").values():
        item, rival = (
            pd.Index(fit.panel.items).get_indexer(table[k]) for k in ("item", "price_of")
        )
        values = all_draws(fit).map(lambda _, x=term: x.settled(), 1)  # type: ignore[misc]
        slopes, errors = term.cross_slopes(item, rival).double().numpy(), values - values.mean(0)
        covariance = np.einsum("dik,dil->ikl", errors, errors)[item] / len(values)
        variance = np.einsum("kp,pkl,lp->p", slopes, covariance, slopes)
        mean = table["mean"] + np.einsum("pk,kp->p", values.mean(0)[item], slopes)
        extra = scipy.special.ndtri(tails(level)[1]) * variance.clip(0) ** 0.5
        below, above = (np.hypot(table[k] - table["mean"], extra) for k in ("lower", "upper"))
        table = table.assign(mean=mean, lower=mean - below, upper=mean + above)
    return table


def _from_the_tree(
    fit: Fitted, term: Any, own: pd.DataFrame, level: float, rivals: Any
) -> pd.DataFrame:
    cross, items = TreeCross.of(all_draws(fit), term), pd.Index(fit.panel.items)
    every = np.arange(len(items))
    rivals = _NEAREST if rivals is None and len(items) >= _MANY_PRODUCTS else rivals
    if rivals is None or isinstance(rivals, list):
        chosen = every if rivals is None else np.unique(items.get_indexer(rivals))
        pairs = pd.DataFrame(
            {"item": every.repeat(len(chosen)), "rival": np.tile(chosen, len(every))}
        )
        pairs = pairs.query("item != rival")
    else:
        pairs = cross.nearest(rivals)
    item, rival = (np.r_[every, pairs[name]] for name in ("item", "rival"))
    between = cross.between(item[len(every) :], rival[len(every) :], level)
    keys = pd.DataFrame({"item": items[item], "price_of": items[rival]})
    table = keys.join(pd.concat([own, between], ignore_index=True))
    return table.iloc[np.lexsort([rival, item])].reset_index(drop=True)


@torch.no_grad()
def _own(model: Model, system: Any, lasting: bool) -> Tensor:
    """Own elasticities, `[..., row of the matrix]`, for a deal or for a lasting change."""
    deals = _lasting_terms(model).values() if lasting else ()
    return sum((term.lasting() for term in deals), system.own()[..., 0])


def _in_each_store(
    fit: Fitted, system: Any, table: pd.DataFrame, lasting: bool, level: float
) -> pd.DataFrame:
    """The table repeated for each store that sells both items, with the store's own slope."""
    model, panel = fit.model, fit.panel

    def by_series(_: slice) -> Tensor:
        slopes = (term.slope()[..., 0] for term in model.terms_with("store_slopes").values())
        return sum(slopes, _own(model, system, lasting)[..., system.series_item])

    stores, items = pd.Index(panel.groups), pd.Index(panel.items)
    series = pd.DataFrame({"group": stores[panel.series_group], "item": items[panel.series_item]})
    sold = series.rename(columns={"item": "price_of"})
    table = series.merge(table, on="item").merge(sold, on=["group", "price_of"])
    own = interval(Draws.of(fit).map(by_series, len(series)), level)
    table.loc[is_own_price(table), list(own)] = own.to_numpy()
    return table


def first_stage(fit: Fitted) -> pd.DataFrame:
    """By item: the instruments' F statistic, `f`, and whether it is `weak`, below 10.

    Args:
        fit: of a model with `instruments`.
    """
    strength = term_of(fit, "instruments")[1].strength
    return pd.DataFrame({"f": strength, "weak": strength < WEAK})


def _name_of(fit: Fitted, param: Param) -> str:
    return next(name for name, each in fit.model.params.items() if each is param)


def _summary(fit: Fitted, name: str, level: float) -> pd.DataFrame:
    """mean, lower and upper of a parameter's elements, from the most draws that the fit kept."""
    result = fit.result
    if name not in result.moments:
        values = result.traces.get(name, result.draws[name])
        return interval(values.flatten(0, 1).cpu().numpy(), level)
    mean, spread = result.moments[name].flatten(1).cpu().numpy()
    draws = result.draws[name].flatten(0, 1)
    if len(draws) >= _ENOUGH_FOR_QUANTILES:
        return interval(draws.cpu().numpy(), level).assign(mean=mean)
    lower, upper = mean + scipy.special.ndtri(tails(level))[:, None] * spread
    return pd.DataFrame({"mean": mean, "lower": lower, "upper": upper})


def substitutes(fit: Fitted, *, top: int = 3, level: float = LEVEL) -> pd.DataFrame:
    """Each item's rivals whose price rises lift its units most. Check that `lower` > 0.

    The columns are those of `elasticities`.

    Args:
        fit: of a model with a price term, such as `DemandSystem`.
        top: the most rows for each item.
        level: the probability that each central interval holds, between 0 and 1.
    """
    return _strongest(fit, 1, top, level)


def complements(fit: Fitted, *, top: int = 3, level: float = LEVEL) -> pd.DataFrame:
    """Each item's partners whose price rises cut its units most. Check that `upper` < 0.

    The columns are those of `elasticities`.

    Args:
        fit: of a model with a price term, such as `DemandSystem`.
        top: the most rows for each item.
        level: the probability that each central interval holds, between 0 and 1.
    """
    return _strongest(fit, -1, top, level)


def _strongest(fit: Fitted, sign: int, top: int, level: float) -> pd.DataFrame:
    # In a tree, a product's largest cross elasticities are those to its groups' largest products.
    by_tree = is_by_tree(price_system(fit.model))
    table = elasticities(
        fit, level=level, rivals=check_count("top", top) + _NEAREST if by_tree else None
    )
    keys = [key for key in ("group", "item") if key in table]
    table = table[(table["item"] != table["price_of"]) & (sign * table["mean"] > 0)]
    table = table.sort_values([*keys, "mean"], ascending=[*[True] * len(keys), sign < 0])
    return table.groupby(keys).head(check_count("top", top)).reset_index(drop=True)


def group_effects(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """The means that the elasticities are shrunk toward, at each level of the tree.

    The columns are `kind`, `level`, `group`, `price_of`, `mean`, `lower` and `upper`. A `cross` row
    is the typical effect on one product of `group` of the price of one other product in `price_of`.
    An `own` row is the typical own elasticity in `group`. Under the default prior on cross
    elasticities, which has no such means, the `cross` rows are averages over each group's products.

    Args:
        fit: of a `DemandSystem`, or another `PriceSystem` on log units, with a hierarchical prior.
        level: the probability that each central interval holds, between 0 and 1.
    """
    system, tables = required_system(fit), []
    if not holds_elasticities(fit.model, system):
        raise ValueError(
            "Group effects need a log target, and no other term that reads the price. Average "
            "the table from elasticities instead."
        )
    for kind in ["own"] if is_by_tree(system) else ["own", "cross"]:
        prior = getattr(system, kind).prior
        if not hasattr(prior, "level_names"):
            continue
        for depth, means in zip(prior.level_names, prior.location_params(), strict=True):
            name, pairs = _name_of(fit, means), pd.MultiIndex.from_product(means.dims.values())
            pairs = pairs.to_frame(index=False, name=["group", "price_of"])
            pairs = pairs.assign(price_of=pairs["group"]) if kind == "own" else pairs
            pairs = pairs if means.mask is None else pairs[means.mask.cpu().numpy().ravel()]
            draws = fit.result.draws[name].flatten(2)[..., pairs.index.tolist()]
            values = fit.result.traces.get(name, draws).flatten(0, 1)
            summary = interval(values.cpu().numpy(), level)
            tables.append(pairs.reset_index(drop=True).join(summary).assign(kind=kind, level=depth))
    for depth, (averages, _) in cross_means(fit).items():
        pairs = averages.columns.to_frame(index=False)
        summary = interval(averages.to_numpy(), level)
        tables.append(pairs.join(summary).assign(kind="cross", level=depth))
    if not tables:
        raise ValueError("Group effects need a hierarchical prior.")
    columns = ["kind", "level", "group", "price_of", "mean", "lower", "upper"]
    return pd.concat(tables, ignore_index=True)[columns]


def price_scenario(
    fit: Fitted, changes: Mapping[Label, float], *, level: float = LEVEL
) -> pd.DataFrame:
    """What would have happened over the training rows with other prices.

    The index is `measure` (units, revenue) and `item`, with the total as "(all)". `base` is the
    expected amount per period at the actual prices, and mean, lower and upper are its change.
    The change lasts, so regular prices move too. A series that never sold is left out.

    Args:
        fit: of a model with a price term, such as `DemandSystem`.
        changes: by item, a share of its price: `{"cola": -0.1}` is 10% off. Others keep theirs.
        level: the probability that each central interval holds, between 0 and 1.
    """
    model, panel, column = fit.model, fit.panel, required_price(fit.model)
    factors = np.ones(len(panel.items))
    factors[positions("changes", list(changes), panel.items, "an item")] += list(changes.values())
    if not (np.isfinite(factors) & (factors > 0)).all():
        raise ValueError("A price change is a share above -1, as in -0.1 for 10% off.")
    what_if = training_what_if(fit)
    factor = what_if.panel.tensor(factors[panel.series_item, None])
    changed = {name: what_if.column(name) * factor for name in lasting_columns(model, column)}
    prices = what_if.column(column), changed[column]
    scaled = panel.numbers(column) * factors[panel.series_item[panel.row_series]]
    warn_if_extrapolating(model, panel, panel.assign({column: scaled}), len(panel), [column])
    batches = what_if.actual, what_if.batch(changed)
    usable = what_if.actual.usable & what_if.panel.tensor(~unmeasured(model, panel)[:, None])
    item = torch.from_numpy(panel.series_item.copy()).to(model.device)

    def totals(_: slice) -> Tensor:
        units = [torch.where(usable, what_if.expected(batch).double(), 0) for batch in batches]
        revenue = [sold * price for sold, price in zip(units, prices, strict=True)]
        # [draw, units or revenue, actual or changed, series]
        sums = torch.stack([x.sum(-1) for x in units + revenue], 1).unflatten(1, (2, 2))
        by_item = sums.new_zeros(*sums.shape[:-1], len(panel.items)).index_add_(-1, item, sums)
        return torch.cat([by_item, by_item.sum(-1, keepdim=True)], -1) / usable.any(0).sum()

    before, after = Draws.of(fit).map(totals, usable.numel()).transpose(2, 0, 1, 3)
    table = interval(after - before, level)
    table.insert(0, "base", before.mean(0).ravel())
    labels = [["units", "revenue"], [*panel.items, TOTAL]]
    return table.set_axis(pd.MultiIndex.from_product(labels, names=["measure", "item"]))
