"""The eight regression methods that the alpha-norm paper compares."""

from collections.abc import Callable

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, StandardScaler
from sklearn.svm import SVR

import torchdemand as td
from torchdemand.penalties import L1, AlphaNorm, ElasticNet, Ridge

ALPHAS = (0.1, 0.5, 0.9)
FOLDS = 5
BOOSTING_STEPS, BOOSTING_RATE = 1000, 0.1
Linear = tuple[float, np.ndarray]  # an intercept and coefficients


def penalized(x: np.ndarray, y: np.ndarray, *penalties: object) -> Linear:
    """The best cross-validated point of all the penalties' paths."""
    # Only the elastic net depends on y's scale, and the paper's reproduces at unit norm.
    scale = np.linalg.norm(y - y.mean())
    paths = [td.inference.penalized_path(x, y / scale, each, folds=FOLDS) for each in penalties]
    path = min(paths, key=lambda each: each.table["error"].min())
    return scale * path.intercepts[path.best], scale * path.coefficients[path.best]


def least_squares(x: np.ndarray, y: np.ndarray) -> Linear:
    """NaN where there are more coefficients than rows."""
    if x.shape[1] + 1 >= len(y):
        return np.nan, np.full(x.shape[1], np.nan)
    values = np.linalg.lstsq(x - x.mean(0), y - y.mean())[0]
    return y.mean() - x.mean(0) @ values, values


def linear_boosting(x: np.ndarray, y: np.ndarray) -> Linear:
    """R's glmboost: small steps on the best single column, stopped by cross-validation."""
    fold, errors = np.random.default_rng(0).permutation(len(y)) % FOLDS, 0
    for held in (fold == index for index in range(FOLDS)):
        intercepts, values = _boosting_path(x[~held], y[~held])
        errors += ((y[held, None] - intercepts - x[held] @ values.T) ** 2).sum(0)
    intercepts, values = _boosting_path(x, y)
    return intercepts[np.argmin(errors)], values[np.argmin(errors)]


def _boosting_path(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = x - x.mean(0)
    gram, slope = centred.T @ centred, centred.T @ y
    squares = np.where(gram.diagonal() > 1e-9, gram.diagonal(), np.inf)
    steps = np.zeros((BOOSTING_STEPS, x.shape[1]))
    for step in steps:
        best = np.argmax(slope**2 / squares)
        step[best] = BOOSTING_RATE * slope[best] / squares[best]
        slope -= step[best] * gram[best]
    values = steps.cumsum(0)
    return y.mean() - values @ x.mean(0), values


LINEAR: dict[str, Callable[[np.ndarray, np.ndarray], Linear]] = {
    "alpha-norm": lambda x, y: penalized(x, y, *map(AlphaNorm, ALPHAS)),
    "OLS": least_squares,
    "lasso": lambda x, y: penalized(x, y, L1()),
    "ridge": lambda x, y: penalized(x, y, Ridge()),
    "elastic net": lambda x, y: penalized(x, y, ElasticNet()),
    "glmboost": linear_boosting,
}


def predict(fitted: Linear, x: np.ndarray) -> np.ndarray:
    return fitted[0] + x @ fitted[1]


def predictions(
    x: np.ndarray, y: np.ndarray, new_x: np.ndarray, *, dummies: bool = False
) -> dict[str, np.ndarray]:
    """Every method's predictions. The two non-linear ones are scikit-learn's, and are not tuned."""
    others = {
        "forest": RandomForestRegressor(40, max_features=1 / 3, min_samples_leaf=5, random_state=0),
        # Standardised, a rare level's column would swamp the kernel's distances.
        "SVM": make_pipeline(MaxAbsScaler() if dummies else StandardScaler(), SVR()),
    }
    linear = {name: predict(method(x, y), new_x) for name, method in LINEAR.items()}
    return linear | {name: model.fit(x, y).predict(new_x) for name, model in others.items()}
