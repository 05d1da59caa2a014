from pathlib import Path

import pandas as pd
import pytest

from tests import helpers
from torchdemand.cli import main


@pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")
def test_forecast_reads_a_partial_plan_and_writes_totals(frame, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame["region"] = frame["region"].replace("region 1", "=north")
    fit = helpers.quick(*helpers.mix(frame), "map")
    fit.save("run")
    week = frame["week"].max() + pd.Timedelta(weeks=2)
    command = "forecast run --periods 3 --out f.csv"

    main(command.split())
    assert "warning: With no plan" in capsys.readouterr().err
    assert pd.read_csv("f.csv")["region"][0] == "'=north"
    with pytest.raises(SystemExit):
        main(command.split())
    assert "--force" in capsys.readouterr().err

    for text, plan in (
        (f"Week;Price\n{week:%d.%m.%Y};4,5\n", {"week": [week], "price": [4.5]}),
        ("region,price,tv\nregion 2,4.5,\n", {"region": ["region 2"], "price": [4.5]}),
    ):
        Path("plan.csv").write_text(text)
        main(f"{command} --force --plan plan.csv --by chain --sum-periods".split())
        with pytest.warns(match="Where the plan gives no value"):
            wanted = fit.forecast(3, pd.DataFrame(plan), by="chain", sum_periods=True)
        pd.testing.assert_frame_equal(pd.read_csv("f.csv"), wanted)
