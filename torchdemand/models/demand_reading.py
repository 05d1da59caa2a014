"""What the default demand system reads from its table."""

import numpy as np

from torchdemand import modules
from torchdemand.data.labels import is_text
from torchdemand.data.panel import Panel
from torchdemand.data.tree import ProductTree
from torchdemand.data.zeros import completed, is_by_store
from torchdemand.errors import Handled, warn
from torchdemand.modules.baseline.availability import Unavailable
from torchdemand.modules.baseline.common import CommonPath, PeriodMeans, nearly_common
from torchdemand.modules.baseline.controls import SharedEvents
from torchdemand.modules.baseline.days import MonthWaves, day_terms, is_daily, month_waves
from torchdemand.modules.baseline.launches import Launches, launch_periods
from torchdemand.modules.term import Pooling, Term
from torchdemand.priors import HalfCauchy, HierarchicalRidge, Normal, Prior, RootInverseGamma

_MOST_PRODUCTS = {False: 200, True: 50}  # for a free matrix, by whether the rows are daily
_ZEROS, _PRODUCTS_ZEROS = 0.005, 0.1  # shares of the rows, above which zeros matter
_SMALL, _SMALL_SHARE = 5, 0.1
_LEAST_SHARING = 10  # paths, from which the one that they share is worth its cost
_WAVES = 4
_LAUNCH_WEEKS = 3.5  # of sales, before which nothing shows how a launch fades


class Reading:
    """`panel` is the user's, with any zeros and prices that its till left out."""

    def __init__(
        self,
        panel: Panel,
        units: str,
        price: str | None,
        controls: list[str],
        others: list[str | None],
    ) -> None:
        self.units, self.controls = units, controls
        self.inputs = (
            units,
            price,
            [name for name in (price, *controls, *others) if name in panel.columns],
        )
        self.panel, self.notes = completed(panel, *self.inputs)
        self.unavailable = Unavailable(self.panel, units, controls)
        columns = {name: self.panel.column(name) for name in controls}
        self.events = [k for k, x in columns.items() if is_text(x) and 0.5 < x.isna().mean() < 1]
        values = self.panel.array(units)
        self.is_whole = not (values % 1 > 0).any()
        self.suits_tree = not 2 <= len(panel.items) <= _MOST_PRODUCTS[is_daily(panel)]

        zero, item = (
            self.unavailable.no_sale & (values > 0).any(1, keepdims=True),
            panel.series_item,
        )
        counted = zero | (values > 0)
        by_product = np.bincount(item, zero.sum(1)) / np.bincount(item, counted.sum(1)).clip(1)
        has_zeros = zero.sum() > _ZEROS * counted.sum() or by_product.max() > _PRODUCTS_ZEROS
        is_small = (
            self.is_whole and (counted & (values < _SMALL)).sum() > _SMALL_SHARE * counted.sum()
        )
        self.needs_counts = bool(has_zeros or is_small) and not (values < 0).any()

    def without_events(self, columns: list[str]) -> list[str]:
        return [name for name in columns if name not in self.events]

    def promotions(self, flags: list[str]) -> list[str]:
        """Without those that are on for all of a store's products at once, such as a pay day."""
        several = len(self.panel.items) > 1
        return [name for name in flags if not (several and is_by_store(self.panel, name))]

    def terms(
        self,
        controls: list[str],
        categorical: list[str],
        tree: ProductTree | None,
        pooling: Pooling,
        period: float | None,
        is_large: bool,
    ) -> dict[str, Term]:
        """Those for the calendar, launches and availability that the table calls for."""
        panel, found = self.panel, dict[str, Term]()

        def pooled(
            size: float, down: ProductTree | None = tree, scale: Prior | None = None
        ) -> dict:
            scale = HalfCauchy(size / 3) if scale is None else scale
            prior = HierarchicalRidge(down, scale, top=Normal(0.0, size), root=True)
            return {"prior": prior, "pooling": pooling}

        for name in self.events:
            found[f"events_{name}".replace(".", "_") if len(self.events) > 1 else "events"] = (
                SharedEvents(name, **pooled(0.3))
            )
        days = day_terms(panel, [*controls, *categorical], categorical, pooling)
        if "weekdays" in days:
            found["weekdays"] = modules.Weekdays(**pooled(0.3))
        years = panel.shape[1] / (cycle := period or panel.timeline.periods_per_year)
        if "month_days" in days or (is_large and years > 0.4 and len(month_waves(panel))):
            found["month_days"] = MonthWaves(**pooled(0.03))
        first = launch_periods(panel, self.units)
        weeks = (
            (panel.shape[1] - first[np.isfinite(first)]) * 52.18 / panel.timeline.periods_per_year
        )
        if (weeks > _LAUNCH_WEEKS).any():
            found["launches"] = Launches(**pooled(0.6, None))
        # Each product has a season in its baseline. This one is for those that must borrow theirs.
        is_new = panel.shape[1] - first < 1.5 * cycle
        if years >= 1 and cycle > 4 and (is_large or is_new.any()):
            # Beside those seasons its scales may be near zero, where a sampler mixes slowly.
            scale = None if is_large else RootInverseGamma(2.0, 2 * (0.05 / 3) ** 2)
            found["seasonality"] = modules.Seasonality(
                _WAVES, period=period, **pooled(0.05, scale=scale)
            )
        paths = panel.shape[0] if pooling == "none" else len(panel.items)
        if is_large and paths >= _LEAST_SHARING:
            found["common"] = CommonPath(period=period)
            if alike := nearly_common(
                panel, [name for name in controls if name not in categorical]
            ):
                found["common_controls"] = PeriodMeans(alike)
        if self.unavailable:
            found["availability"] = modules.Availability(self.controls)
        return found

    def say(self, chosen: modules.Likelihood | None, by_tree: bool) -> None:
        """Warn once of all that was assumed. `chosen` is None if the user chose the likelihood."""
        notes = [*self.notes, *self.unavailable.notes(self.panel)]
        notes += [f"a blank in {name!r} means no event" for name in self.events]
        if isinstance(chosen, modules.NegativeBinomial):
            notes.append("units are counts, since zeros or small numbers matter")
        if by_tree and len(self.panel.items) > 1:
            notes.append("rivals' prices enter through the product tree, since there are many")
        if notes:
            warn(Handled(f"Read from the table: {'; '.join(notes)}."))
