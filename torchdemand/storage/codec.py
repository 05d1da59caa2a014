"""Models, panels and their arguments as JSON values plus named tensors."""

import dataclasses
import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchdemand.core.component import SAVED_CLASSES, Component, built, saved_call
from torchdemand.core.penalty import AbsentPenaltyError, is_penalty
from torchdemand.data.experiments import ExperimentResult
from torchdemand.data.labels import encode, levels_of
from torchdemand.data.panel import Panel
from torchdemand.data.timeline import Timeline
from torchdemand.data.tree import ProductTree

_KEY_FIELDS = ("time", "group", "item", "groups", "items")
_PANEL_FIELDS = (*_KEY_FIELDS, "series_group", "series_item", "row_series", "row_period")


class Encoder:
    """Turns a value into JSON, and collects its arrays in `tensors`.

    Anything but a JSON scalar or list becomes an object with a `kind`.
    """

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._seen: dict[int, tuple[int, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind != "M":
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"kind": "float", "value": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            return self(torch.from_numpy(value.copy())) | {"kind": "array"}
        if isinstance(value, Tensor):
            name = f"t{len(self.tensors)}"
            self.tensors[name] = value.detach().to("cpu", copy=True).contiguous()
            return {"kind": "tensor", "name": name}
        if isinstance(value, list | tuple | set | range | np.ndarray | pd.Index | pd.Series):
            return [self(each) for each in value]
        if isinstance(value, Mapping):
            return {"kind": "dict", "items": [self(pair) for pair in value.items()]}
        if isinstance(value, datetime.date | np.datetime64):
            return {"kind": "time", "value": pd.Timestamp(value).isoformat()}
        if isinstance(value, pd.DataFrame):
            value = value.reset_index() if any(value.index.names) else value
            is_numbered = isinstance(value.index, pd.RangeIndex) and value.index.start == 0
            index = None if is_numbered else self(value.index)
            columns = [[self(name), self._column(value[name])] for name in value]
            return {"kind": "frame", "index": index, "columns": columns}
        if isinstance(value, ProductTree):
            table = self(value._table)
            return {"kind": "tree", "table": table, "item": value.item, "levels": value.levels}
        if isinstance(value, ExperimentResult):
            return {"kind": "experiment", "fields": self(vars(value))}
        if isinstance(value, Component | Panel):
            return self._by_reference(value)
        if is_penalty(value):
            return {"kind": "penalty", "name": getattr(value, "saved_name", type(value).__name__)}
        if isinstance(value, nn.Module):
            return self._layer(value)
        raise TypeError(
            f"A {type(value).__name__} cannot be saved. Constructor arguments must be numbers, "
            "text, lists, dicts, arrays, tables, or modules."
        )

    def index(self, index: pd.Index) -> Any:
        """A table's row labels, which predictions repeat, or None if they are just 0, 1, 2..."""
        if index.equals(pd.RangeIndex(len(index))) and index.name is None:
            return None
        try:
            levels = [self._index_level(index.get_level_values(i)) for i in range(index.nlevels)]
            return {"names": self(index.names), "levels": levels}
        except TypeError:  # labels of an exotic type are not worth losing the fit
            return None

    def _index_level(self, values: pd.Index) -> Any:
        codes, labels = pd.factorize(values)
        # Numbers go to the tensor file as an array, which keeps the manifest small.
        levels = labels.to_numpy() if labels.dtype.kind in "fi" else labels
        return {"codes": self(codes), "levels": self(levels), "categorical": False}

    def _by_reference(self, value: Component | Panel) -> Any:
        """An object used twice is written once, so that it is still one object when read."""
        if id(value) in self._seen:
            return {"kind": "reference", "id": self._seen[id(value)][0]}
        number = len(self._seen)
        self._seen[id(value)] = (number, value)
        if isinstance(value, Panel):
            return {"kind": "panel", "id": number} | self._panel(value)
        return {"kind": "component", "id": number} | self._component(value)

    def _panel(self, panel: Panel) -> dict[str, Any]:
        return {
            "fields": {name: self(getattr(panel, name)) for name in _PANEL_FIELDS},
            "timeline": dataclasses.asdict(panel.timeline),
            "frame": self(panel.to_frame().drop(columns=panel.keys).reset_index(drop=True)),
        }

    def _component(self, component: Component) -> dict[str, Any]:
        name, arguments, further = saved_call(component)
        data = {"class": name, "arguments": {key: self(x) for key, x in arguments.items()}}
        return data | {key: self(x) for key, x in further.items()}

    def _layer(self, layer: nn.Module) -> Any:
        """Encode the attributes of a plain `nn.Module`, which has no record of its arguments."""
        derived = {*vars(nn.Module()), "_flat_weight_refs"}
        plain = {key: each for key, each in vars(layer).items() if key not in derived}
        return {
            "kind": "layer",
            "class": _qualified_name(type(layer)),
            "plain": self(plain),
            "tuples": [key for key, each in plain.items() if isinstance(each, tuple)],
            "frozen": [k for k, x in layer.named_parameters(recurse=False) if not x.requires_grad],
            **{key: self(vars(layer)[key]) for key in ("_parameters", "_buffers", "_modules")},
        }

    def _column(self, column: pd.Series) -> Any:
        if column.dtype.kind in "fiub":
            values = column.to_numpy(float, na_value=np.nan) if column.hasnans else column.tolist()
            return {"values": self(np.asarray(values))}
        levels = levels_of(column)
        data = {"levels": self(levels), "codes": self(encode(column, levels))}
        return data | {"categorical": isinstance(column.dtype, pd.CategoricalDtype)}


class Decoder:
    """The inverse of `Encoder`. It imports nothing, and builds only classes that exist."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.tensors = tensors
        self._seen: dict[int, Any] = {}

    def __call__(self, data: Any) -> Any:
        if isinstance(data, list):
            return [self(each) for each in data]
        if not isinstance(data, dict):
            return data
        match data["kind"]:
            case "float":
                return float(data["value"])
            case "tensor":
                return self.tensors[data["name"]]
            case "array":
                return self.tensors[data["name"]].numpy()
            case "dict":
                return {self(key): self(each) for key, each in data["items"]}
            case "time":
                return pd.Timestamp(data["value"])
            case "frame":
                table = pd.DataFrame({self(name): self._column(x) for name, x in data["columns"]})
                return table if data["index"] is None else table.set_axis(self(data["index"]))
            case "tree":
                return ProductTree(self(data["table"]), data["item"], data["levels"])
            case "experiment":
                return ExperimentResult(**self(data["fields"]))
            case "penalty":
                return AbsentPenalty(data["name"])
            case "layer":
                return self._layer(data)
            case "reference":
                return self._seen[data["id"]]
            case "panel":
                return self._seen.setdefault(data["id"], self._panel(data))
            case "component":
                return self._seen.setdefault(data["id"], self._component(data))
        raise KeyError(data["kind"])

    def index(self, data: Any) -> pd.Index:
        levels = [self._column(level).infer_objects() for level in data["levels"]]
        index = pd.MultiIndex.from_arrays(levels, names=self(data["names"]))
        return index if len(levels) > 1 else index.get_level_values(0)

    def _column(self, data: Any) -> pd.Series:
        if "values" in data:
            return pd.Series(self(data["values"]))
        levels = np.array([*self(data["levels"]), None], dtype=object)  # a blank has code -1
        column = pd.Series(levels[self(data["codes"])], dtype=object)
        return column.astype("category") if data["categorical"] else column

    def _panel(self, data: Any) -> Panel:
        panel = Panel()
        for name in _PANEL_FIELDS:
            setattr(panel, name, self(data["fields"][name]))
        panel.timeline = Timeline(**data["timeline"])
        keys = panel.key_frame(panel.row_series, panel.row_period)
        panel._frame = pd.concat([keys, self(data["frame"])], axis=1)
        return panel

    def _layer(self, data: Any) -> nn.Module:
        known, pending = {}, [nn.Module]
        while pending:
            known[_qualified_name(pending[-1])] = pending[-1]
            pending += pending.pop().__subclasses__()
        layer = object.__new__(_find_class(data["class"], known))
        plain = self(data["plain"])
        state = vars(nn.Module()) | plain | {key: tuple(plain[key]) for key in data["tuples"]}
        state["_parameters"] = {
            key: None if each is None else nn.Parameter(each, key not in data["frozen"])
            for key, each in self(data["_parameters"]).items()
        }
        layer.__setstate__(state | {key: self(data[key]) for key in ("_buffers", "_modules")})
        return layer

    def _component(self, data: Any) -> Component:
        kind = _find_class(data["class"], SAVED_CLASSES)
        arguments = {name: self(each) for name, each in data["arguments"].items()}
        return built(kind, arguments, data.get("defaults"), self(data.get("choices")))


class AbsentPenalty:
    """A placeholder for a user's penalty, whose code is not saved. Prediction does not need it."""

    def __init__(self, saved_name: str) -> None:
        self.saved_name = saved_name

    def value(self, *_: Any) -> Tensor:
        raise AbsentPenaltyError(
            f"The penalty {self.saved_name} was not saved with this fit. Fit a new model with it, "
            "and derive it from td.penalties.Penalty to have it saved."
        )

    prox = value


class MissingClassError(LookupError):
    """A saved fit uses a class that this process has not defined."""


def _qualified_name(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _find_class(name: str, known: Mapping[str, Any]) -> Any:
    if name in known:
        return known[name]
    # A class saved from a script may now be imported from a module.
    without_module = name.rpartition(":")[2]
    matches = [kind for other, kind in known.items() if other.endswith(f":{without_module}")]
    if len(matches) != 1:
        raise MissingClassError(
            f"it uses the class {name}. Import or define that class, then load it again"
        )
    return matches[0]
