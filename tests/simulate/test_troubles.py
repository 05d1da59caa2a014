import numpy as np
import pandas as pd

import torchdemand as td


def test_troubles_combine_in_any_order():
    names = ["daily", "idle", "sale_weeks"]
    one, other = (td.simulate.business(x, weeks=52, seed=3) for x in (names, names[::-1]))
    pd.testing.assert_frame_equal(one.frame, other.frame)
    frame = one.frame
    assert (len(frame), frame["date"].diff().max().days) == (364, 1)
    assert one.truth["roi"][frame[one.truth.index].sum().idxmax()] == 0
    assert frame.groupby("sale")["sales"].mean().diff()[1] > 0


def test_a_lockdown_cuts_sales_and_spend_together():
    frame = td.simulate.business("lockdown").frame
    is_low = frame["sales"] < 0.7 * frame["sales"].median()
    assert 8 <= is_low.sum() <= 20
    assert np.divide(*frame["search"].groupby(~is_low).mean()) < 0.6
