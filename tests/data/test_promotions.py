import numpy as np
import pandas as pd
import pytest
import torch

import torchdemand as td
from torchdemand.data.promotions import (
    hindsight_correction,
    promotion_flags,
    regular_prices,
    regular_window,
)


def test_regular_prices_are_a_rolling_high():
    prices = np.random.default_rng(0).uniform(1, 2, (3, 20))
    wanted = pd.DataFrame(prices.T).rolling(4, min_periods=1).max().to_numpy().T
    np.testing.assert_array_equal(regular_prices(torch.from_numpy(prices), 4), wanted)


@pytest.mark.parametrize(("step", "periods"), [("D", 63), ("7D", 9), ("MS", 2), ("QS", 2)])
def test_the_window_is_nine_weeks(step, periods):
    frame = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=8, freq=step)})
    assert regular_window(td.Panel.from_frame(frame, "time").timeline) == periods


def test_flags_lie_between_zero_and_one_and_are_often_zero():
    columns = {
        "share": [0, 0, 0.5, 1, 0.2, 0.1],
        "boolean": [True, False, False, None, True, True],
        "seldom_off": [0, 1, 1, 1, 1, 1],
        "amount": [0, 0, 0, 2, 1, 1],
        "signed": [0, 0, 0, -1, 1, 1],
        "text": list("001101"),
        "blank": np.nan,
    }
    panel = td.Panel.from_frame(pd.DataFrame({"week": range(6)} | columns), "week")
    assert promotion_flags(panel, columns) == ["share", "boolean"]


def test_hindsight_tells_a_lasting_fall_and_an_opening_deal():
    prices = torch.tensor([[3.0, 5, 3, 3, 5, 4, 4, 4, 4, 2]])
    regular = regular_prices(prices, 3) + hindsight_correction(prices, prices > 0, 3)
    assert regular.tolist() == [[5, 5, 5, 5, 5, 4, 4, 4, 4, 4]]
