"""How low the planted league's error can go: an estimator that is told all but the ROIs.

    python experiments/mix_oracle.py [--seeds 2100 40]

It knows each channel's true carry-over and curve, and the law that the ROIs were drawn from. Its
baseline is a Gaussian process whose scales are fitted to the sales before any effect was planted.
"""

import argparse

import numpy as np
import scipy.optimize
from mix_worlds import YEAR, Business, business

DRAWS = 100_000


def baseline_precision(sales: np.ndarray) -> np.ndarray:
    """Of white noise, a level, a passing part, two yearly parts and a monthly wave."""
    week = np.arange(len(sales))
    lag = np.abs(week[:, None] - week)
    apart = 2 * np.sin(np.pi * lag / YEAR) ** 2
    yearly = [np.exp(-apart / 0.5), np.exp(-apart / 0.003), np.cos(24 * np.pi * lag / YEAR)]

    def covariance(x: np.ndarray) -> np.ndarray:
        parts = [lag == 0, np.minimum.outer(week, week), np.tanh(x[6]) ** lag, *yearly]
        return sales.mean() ** 2 * (100 + np.tensordot(np.exp(2 * x[:6]), parts, 1))

    def loss(x: np.ndarray) -> float:
        return sales @ np.linalg.solve(covariance(x), sales) + np.linalg.slogdet(covariance(x))[1]

    start, bounds = [-3, -5, -3, -3, -3, -4, 0.5], [(-7, 0)] * 6 + [(-2, 2)]
    found = scipy.optimize.minimize(loss, start, bounds=bounds, options={"maxiter": 25})
    return np.linalg.inv(covariance(found.x))


def error(case: Business) -> float:
    spend, sales = case.frame[case.roi.index].to_numpy().T, case.frame["sales"].to_numpy()
    curves = case.curves(spend)
    per_roi = curves * (spend.sum(1) / curves.sum(1))[:, None]
    solved = per_roi @ baseline_precision(sales - case.effects(spend).sum(0))
    rng = np.random.default_rng(0)
    works = np.arange(5) != rng.integers(5, size=(DRAWS, 1))
    roi = rng.lognormal(np.log(1.6), 0.5, (DRAWS, 5)) * works
    logs = roi @ solved @ sales - 0.5 * (roi @ solved @ per_roi.T * roi).sum(1)
    mean = np.average(roi, 0, np.exp(logs - logs.max()))
    return np.abs(mean - case.roi).sum() / case.roi.sum()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=[2100, 40], metavar=("FIRST", "COUNT")
    )
    first, count = parser.parse_args().seeds
    errors = [error(business("planted", seed)) for seed in range(first, first + count)]
    print(f"error {np.mean(errors):.3f}")
