"""A model's data for torch's `DataLoader`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset
from torch.utils.data._utils.collate import default_collate_fn_map

from torchdemand.core.component import copy_of
from torchdemand.core.transforms import ordinary_tensors
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, warn
from torchdemand.modules.batch import Batch
from torchdemand.modules.model import Model, data_loss
from torchdemand.modules.predictor import aligned
from torchdemand.modules.shares import can_cut, restricted, units_of


class SeriesDataset(Dataset[Batch]):
    """A panel's series, for a `DataLoader` whose batches go to `model.loss`.

    An element is the least set of series whose errors are independent of the others': an item in
    all its stores under a moving baseline, a store under correlated errors, and otherwise one
    series. Each batch is weighted up to the whole panel, so its loss and gradient are unbiased.
    Batches are on the CPU, and move with `batch.to(device)`.

    Args:
        model: it gives the columns and their scales. The dataset keeps a copy.
        panel: the rows, with the target. None takes those that the model was built on.

    Attributes:
        series: for each element, the labels of its series.
    """

    def __init__(self, model: Model, panel: Panel | None = None) -> None:
        if not isinstance(model, Model):
            kind = type(model).__name__
            raise TypeError(f"SeriesDataset takes a model, outside any wrapper, not a {kind}.")
        with ordinary_tensors(), torch.no_grad():
            # A worker process cannot use the model's tensors if they are on a GPU.
            self._model = own = copy_of(model).to("cpu").eval()
            panel = aligned(own, own.panel if panel is None else panel)
            panel.column(own.likelihood.target)
            self._whole = own.prepare(panel)
            counts = self._whole.observed.any(-1).reshape(-1, panel.shape[0]).any(0).numpy()
            if not counts.any():
                raise DataError("No row has both the target and all of the model's inputs.")
            self._unit = np.where(counts, units_of(own, panel), -1)
            self._units = np.unique(self._unit[counts])
            if len(self) > 1 and not can_cut(own) and not self._adds_up():
                warn(
                    f"The loss of {type(own).__name__} is not a sum over its series, so each batch "
                    "holds them all."
                )
                self._unit, self._units = np.where(counts, 0, -1), np.zeros(1, int)
        labels = np.array(panel.series, dtype=object)
        self.series = [labels[self._unit == unit].tolist() for unit in self._units]

    def __len__(self) -> int:
        return len(self._units)

    def __getitem__(self, index: int | Sequence[int]) -> Batch:
        units = np.unique(self._units[np.asarray(index)])
        chosen = torch.from_numpy(np.isin(self._unit, units))
        batch = restricted(self._model, self._whole, chosen[:, None])
        batch.weight = batch.target.new_tensor(len(self) / len(units))
        return batch

    def __getitems__(self, indices: Sequence[int]) -> list[Batch]:
        """A `DataLoader` asks for all of a batch's elements at once."""
        return [self[indices]]

    def _adds_up(self) -> bool:
        halves = (self[range(first, len(self), 2)] for first in (0, 1))
        total, close = sum(data_loss(self._model, x) for x in halves), 1e-4
        whole = data_loss(self._model, self._whole)
        return bool(whole.isclose(torch.as_tensor(total), close, close, equal_nan=True))


def _collated(batches: list[Batch], **_: Any) -> Batch:
    if len(batches) > 1:
        raise TypeError(
            "Batches cannot be joined. Give the DataLoader a SeriesDataset or a Subset of one, or "
            "index the dataset with a list."
        )
    return batches[0]


default_collate_fn_map[Batch] = _collated
