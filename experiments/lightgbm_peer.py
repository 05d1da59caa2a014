"""A forecaster as a practitioner would build it: one LightGBM for every store and item.

Its target is log units less the series' level at the forecast's origin. Each training row appears
three times, each with an origin 1 to 13 weeks back, so the trees learn every horizon.
"""

import lightgbm
import numpy as np
import pandas as pd
from store_tables import HORIZON, WEEK

TREES = 400
SETTINGS = {
    "objective": "l2",
    "num_leaves": 63,
    "learning_rate": 0.04,
    "min_data_in_leaf": 60,
    "feature_fraction": 0.7,
    "num_threads": 1,
    "force_col_wise": True,
    "verbose": -1,
}
COPIES = 3
HALF_LIFE = 13
SPANS = (1, 4, 13, 26, 52)
LABELS = ["store", "category", "item"]


def predict(
    train: pd.DataFrame, future: pd.DataFrame, controls: list[str], seed: int = 0
) -> pd.Series:
    """Log units for the rows of `future`, of which only prices and promotions are read."""
    history = _History(pd.concat([train, future.drop(columns="units", errors="ignore")]), controls)
    rng = np.random.default_rng(seed)
    week, series = np.tile(np.nonzero(history.sales.notna().to_numpy()), COPIES)
    origin = week - rng.integers(1, HORIZON + 1, len(week))
    has_level = (origin >= 0) & ~np.isnan(history.level[origin.clip(0), series])
    week, series, origin = week[has_level], series[has_level], origin[has_level]
    target = history.sales.to_numpy()[week, series] - history.level[origin, series]
    rows = lightgbm.Dataset(
        history.features(week, series, origin), target, categorical_feature=LABELS
    )
    trees = lightgbm.train(SETTINGS | {"seed": seed}, rows, TREES)

    weeks = history.sales.index
    week = weeks.get_indexer(future["week"])
    series = history.sales.columns.get_indexer(pd.MultiIndex.from_frame(future[LABELS]))
    origin = np.full_like(week, weeks.get_loc(train["week"].max()))
    change = trees.predict(history.features(week, series, origin), num_threads=1)
    return pd.Series(history.level[origin, series] + change, future.index)


class _History:
    """Tables `[week, series]`: those known in advance (`ahead`), and only afterwards (`after`)."""

    def __init__(self, frame: pd.DataFrame, controls: list[str]) -> None:
        weeks = pd.date_range(frame["week"].min(), frame["week"].max(), freq=WEEK)

        def wide(column: str) -> pd.DataFrame:
            return frame.pivot(index="week", columns=LABELS, values=column).reindex(weeks)

        self.sales = np.log(wide("units").where(lambda units: units > 0))
        self.price = np.log(wide("price")).ffill()
        level = self.sales.ewm(halflife=HALF_LIFE).mean()
        usual_price = self.price.ewm(halflife=HALF_LIFE).mean()
        self.level, self.usual_price = level.to_numpy(), usual_price.to_numpy()

        cut = (self.price.rolling(9, min_periods=1).max() - self.price).where(wide("price").notna())
        total, deepest = _rival_cuts(cut.fillna(0))
        lift = (self.sales - level.shift()).shift(52)
        self.ahead = {
            "price": self.price,
            "price_change": self.price.diff(),
            **{f"cut_{lag}": cut.shift(lag) for lag in range(3)},
            **{f"{name}_{lag}": wide(name).shift(lag) for name in controls for lag in range(2)},
            "rivals_total_cut": total,
            "rivals_deepest_cut": deepest,
            "lift_last_year": lift,
            "smooth_lift_last_year": lift.rolling(3, min_periods=1, center=True).mean(),
        }
        self.after = {"level": level}
        for span in SPANS:
            self.after[f"sales_{span}"] = self.sales.rolling(span, min_periods=1).mean() - level
            self.after[f"price_{span}"] = (
                self.price.rolling(span, min_periods=1).mean() - usual_price
            )

    def features(self, week: np.ndarray, series: np.ndarray, origin: np.ndarray) -> pd.DataFrame:
        labels = self.sales.columns
        columns = {
            **{name: pd.factorize(labels.get_level_values(name))[0][series] for name in LABELS},
            "horizon": week - origin,
            "week_of_year": self.sales.index.isocalendar()["week"].to_numpy(int)[week],
            "price_gap": self.price.to_numpy()[week, series] - self.usual_price[origin, series],
            **{name: table.to_numpy()[week, series] for name, table in self.ahead.items()},
            **{name: table.to_numpy()[origin, series] for name, table in self.after.items()},
        }
        return pd.DataFrame(columns, dtype=np.float32)


def _rival_cuts(cut: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The total and the deepest cut among the other items of a store's category."""
    values = cut.to_numpy()
    total, deepest = np.zeros_like(values), np.zeros_like(values)
    for category in cut.T.groupby(["store", "category"]).indices.values():
        for series in category:
            rivals = values[:, category[category != series]]
            total[:, series], deepest[:, series] = rivals.sum(1), rivals.max(1, initial=0)
    return pd.DataFrame(total), pd.DataFrame(deepest)
