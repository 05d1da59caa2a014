"""The tables and figures of Feng, Polson, Wang and Xu.

    python experiments/alpha_norm.py [figures] [table1] [choice] [frat]

"figures" draws Figures 1 to 4, "choice" is Tables 2 and 3, and "frat" is Tables 5 and 6 and Figures
5 to 7 on public data. Pictures go to docs/papers.
"""

import argparse
from pathlib import Path

from alpha_norm_simulations import WIDTHS, choice, figures, table1
from alpha_norm_stores import stores
from common import DATA


def main() -> None:
    studies = {
        "figures": figures,
        "table1": lambda: table1(args.columns, args.runs or 100, args.workers),
        "choice": lambda: choice(args.runs or 1, args.workers),
        "frat": lambda: stores(args.data),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--runs", type=int, help="by default 100, and 1 for the choice study")
    parser.add_argument("--columns", type=int, nargs="+", default=WIDTHS, help="of Table 1")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    if unknown := set(args.studies) - set(studies):
        parser.error(f"No study is called {sorted(unknown)}. Choose from {list(studies)}.")
    for name in args.studies:
        studies[name]()


if __name__ == "__main__":
    main()
