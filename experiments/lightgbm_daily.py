"""LightGBM for M5's days: one Tweedie model, with lags of 28 days or more."""

import lightgbm
import numpy as np
import pandas as pd

TREES, HORIZON = 1000, 28
SETTINGS = {
    "objective": "tweedie",
    "tweedie_variance_power": 1.1,
    "num_leaves": 127,
    "learning_rate": 0.05,
    "min_data_in_leaf": 100,
    "feature_fraction": 0.7,
    "force_col_wise": True,
    "verbose": -1,
}


def predict(train: pd.DataFrame, future: pd.DataFrame) -> pd.Series:
    both = pd.concat([train, future])
    days = pd.DatetimeIndex(np.sort(both["date"].unique()))
    at = days.get_indexer(both["date"]), pd.factorize(both["item_id"], sort=True)[0]
    units, price = (
        both.pivot(index="date", columns="item_id", values=x) for x in ("units", "sell_price")
    )
    known = units.shift(HORIZON)
    tables = [known.shift(lag) for lag in (0, 1, 2, 7, 14)]
    tables += [known.rolling(span, 1).mean() for span in (7, 14, 28, 56, 182)]
    tables += [known.rolling(span, 2).std() for span in (7, 28)]
    tables += [
        price,
        price / price.cummax(),
        price / price.shift(7),
        price / price.rolling(91, 1).mean(),
    ]
    calendar = [days.day_of_week, days.day, days.month, days.day_of_year // 7, days.year]
    columns = [at[1], pd.factorize(both["event_name_1"])[0] + 1, both["snap_TX"]]
    columns += [each.to_numpy()[at[0]] for each in calendar] + [
        each.to_numpy()[at] for each in tables
    ]
    features, listed = (
        np.stack(columns, 1).astype(np.float32),
        both["sell_price"].notna().to_numpy(),
    )
    is_past = np.arange(len(both)) < len(train)
    rows = features[is_past & listed], both["units"][is_past & listed]
    trees = lightgbm.train(SETTINGS, lightgbm.Dataset(*rows, categorical_feature=[0, 1]), TREES)
    return pd.Series(trees.predict(features[~is_past]) * listed[~is_past], future.index)
