"""The two ways in which plain torch whitens a moving baseline."""

import numpy as np
import torch

from torchdemand.core.state_space import batched
from torchdemand.core.state_space.process import Grid


def test_the_filter_and_the_whole_covariance_agree():
    torch.manual_seed(0)
    periods = np.arange(150)
    seen = periods % 11 != 0
    grid = Grid.of(seen[None], np.zeros(1, int), periods % 12, 12, periods / 150 - 0.5)
    settings, rows = torch.rand(2, 8).double(), torch.randn(2, 3, seen.sum()).double()
    (cluster,) = batched.clusters_of(grid, grid.gaps(seen[None]), rows.device)
    ways = batched._filtered, batched._factored
    torch.testing.assert_close(*(way(cluster, settings, rows) for way in ways))
