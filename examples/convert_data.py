"""Turns the downloads that docs/public-data.md lists into the tables that the examples read.

python examples/convert_data.py juice bayesm/data/orangeJuice.rda
python examples/convert_data.py tuna bayesm/data/tuna.rda
python examples/convert_data.py frat "dunnhumby - Breakfast at the Frat.xlsx"
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

FIRST_WEEK = pd.Timestamp("1989-09-14")  # the day on which Dominick's week 1 begins
JUICES = pd.DataFrame(
    {
        "brand": range(1, 12),
        "size_oz": [64, 96, 64, 64, 64, 96, 64, 64, 64, 64, 128],  # from bayesm's manual
        "tier": 3 * ["premium"] + 6 * ["national"] + 2 * ["store"],  # model-labelled
    }
)


def r_object(path, name):
    import rdata  # only Dominick's tables need it

    return rdata.read_rda(path, default_encoding="ascii")[name]


def week_start(week):
    return FIRST_WEEK + pd.to_timedelta(7 * (week - 1), unit="D")


def juice(path):
    """The source counts ounces, and has all eleven prices on each row. We count cartons."""
    source = r_object(path, "orangeJuice")["yx"].reset_index(drop=True)
    brand = source["brand"].to_numpy(int) - 1
    prices = source[[f"price{number}" for number in JUICES["brand"]]].to_numpy(float)
    ounces = JUICES["size_oz"].to_numpy()[brand]
    sales = source[["store", "brand", "week"]].assign(
        week_start=week_start(source["week"]),
        units=(np.exp(source["logmove"]) / ounces).round().astype(int),
        price=(prices[np.arange(len(source)), brand] * ounces).round(4),
        deal=source["deal"],
        feature=source["feat"],
        margin_pct=source["profit"],
    )
    return {"dominicks_oj/sales.csv.gz": sales, "dominicks_oj/products.csv": JUICES}


def tuna(path):
    """The source has a row for each week, with each brand's columns numbered."""
    source, brands = r_object(path, "tuna"), range(1, 8)
    sales = pd.concat(
        pd.DataFrame(
            {
                "brand": brand,
                "week": source["WEEK"],
                "week_start": week_start(source["WEEK"]),
                "units": source[f"MOVE{brand}"],
                "price": np.exp(source[f"LPRICE{brand}"]),
                "display": source[f"NSALE{brand}"],
            }
        )
        for brand in brands
    )
    products = pd.DataFrame({"brand": brands})
    return {"dominicks_tuna/sales.csv": sales, "dominicks_tuna/products.csv": products}


def frat(path):
    """The Texas stores. Each sheet has a title above its header."""
    sheets = ["dh Transaction Data", "dh Products Lookup", "dh Store Lookup"]
    sales, products, stores = (
        table.rename(columns=str.lower).rename(columns={"upc": "upc_id", "store_num": "store_id"})
        for table in pd.read_excel(path, sheets, header=1).values()
    )
    texas = stores.loc[stores["address_state_prov_code"] == "TX", "store_id"]
    sales = sales[sales["store_id"].isin(texas)].dropna(axis=1, how="all")
    # One experiment samples rows by position, so keep the order that it was run on: as text.
    sales = sales.sort_values(["store_id", "upc_id", "week_end_date"], key=lambda x: x.astype(str))
    return {
        "breakfast_at_the_frat/sales.csv.gz": sales,
        "breakfast_at_the_frat/products.csv": products.dropna(axis=1, how="all"),
    }


def main():
    converters = {"juice": juice, "tuna": tuna, "frat": frat}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", choices=converters)
    parser.add_argument("download", type=Path)
    parser.add_argument("--out", type=Path, default=Path("data"), help="by default ./data")
    args = parser.parse_args()
    for name, table in converters[args.table](args.download).items():
        (args.out / name).parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(args.out / name, index=False)
        print(f"{args.out / name}: {len(table):,} rows")


if __name__ == "__main__":
    main()
