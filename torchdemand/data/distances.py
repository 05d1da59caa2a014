"""The weights of a fusion penalty, from the distances between groups."""

import numpy as np
import pandas as pd
import scipy.spatial.distance

from torchdemand.data.frames import as_frame
from torchdemand.data.labels import encode, plain
from torchdemand.data.panel import Panel
from torchdemand.data.traits import standardized_traits
from torchdemand.errors import DataError, listing


def pair_weights(
    panel: Panel, distances: pd.DataFrame | None, traits: pd.DataFrame | None
) -> np.ndarray | None:
    """`[group, group]`: the largest distance divided by each pair's, from distances or traits."""
    if distances is not None and traits is not None:
        raise ValueError("Give distances or traits, not both.")
    if (distances is None and traits is None) or len(panel.groups) < 2:
        return None
    if traits is not None:
        first = np.unique(panel.series_group, return_index=True)[1]
        points = standardized_traits(panel, traits).to_numpy()[first]
        matrix = scipy.spatial.distance.cdist(points, points)
    else:
        matrix = _distance_matrix(panel, as_frame(distances))
    off_diagonal = ~np.eye(len(matrix), dtype=bool)
    bad = off_diagonal & ~((matrix > 0) & np.isfinite(matrix) & np.isclose(matrix, matrix.T))
    if bad.any():
        places = np.argwhere(np.triu(bad | bad.T))
        pairs = [f"{panel.groups[a]} and {panel.groups[b]}" for a, b in places]
        raise DataError(
            f"Column {panel.group!r}: the distance between {listing(pairs)} must be positive, and "
            "the same both ways."
        )
    matrix = (matrix + matrix.T) / 2
    return np.where(off_diagonal, matrix[off_diagonal].max() / np.where(off_diagonal, matrix, 1), 0)


def _distance_matrix(panel: Panel, table: pd.DataFrame) -> np.ndarray:
    table = table.set_index(panel.group) if panel.group in table else table
    groups = pd.Series(panel.groups, dtype=object)
    rows, columns = (encode(groups, [plain(label) for label in axis]) for axis in table.axes)
    if (absent := (rows < 0) | (columns < 0)).any():
        raise DataError(
            f"distances needs a row and a column for each {panel.group!r}, and lacks "
            f"{listing(groups[absent])}."
        )
    return table.iloc[rows, columns].to_numpy(float)
