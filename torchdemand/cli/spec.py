"""A TOML spec: the Python arguments of a fit, in a file."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchdemand import models, modules, penalties, priors
from torchdemand.analysis import derive_traits
from torchdemand.data import Panel, ProductTree, read_table
from torchdemand.data.header import matched
from torchdemand.data.labels import column_list
from torchdemand.errors import choose, one_of, suggestion

_SECTIONS = ("data", "model", "fit")
_READING = set(inspect.signature(read_table).parameters) - {"path"}
_MODELS = {name: getattr(models, name) for name in models.__all__}
_PARTS = {name: getattr(home, name) for home in (priors, modules) for name in home.__all__}
_PENALTIES = {name: getattr(penalties, name) for name in penalties.__all__}


@dataclass(frozen=True)
class Spec:
    """`[data]` has `path` and the keys, `[model]` has `name` and arguments, `[fit]` has options."""

    folder: Path
    data: dict[str, Any]
    model: dict[str, Any]
    fit: dict[str, Any]
    files: dict[str, pd.DataFrame]

    @classmethod
    def read(cls, path: Path) -> "Spec":
        try:
            content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise ValueError(f"{path.name} is not valid TOML in UTF-8: {error}") from error
        for name, section in content.items():
            one_of("section", name, _SECTIONS)
            if not isinstance(section, dict):
                raise ValueError(f"{name!r} must be a section, written [{name}].")
        data, model, fit = (content.get(name, {}) for name in _SECTIONS)
        # Read here, since a cluster's workers may not see this folder.
        paths = {name: model.get(name) for name in ("traits", "distances", "lift_tests")}
        paths["tree"] = model["tree"].get("path") if isinstance(model.get("tree"), dict) else None
        files = {k: read_table(path.parent / v) for k, v in paths.items() if isinstance(v, str)}
        return cls(path.parent, data, model, fit, files)

    def table(self, data: Path | None = None) -> pd.DataFrame:
        """The table to fit, with its columns spelt as the spec spells them."""
        self._check_keys()
        if data is None and "path" not in self.data:
            raise ValueError("[data] needs 'path', the table to fit.")
        reading = {key: value for key, value in self.data.items() if key in _READING}
        path = data or self.folder / self.data["path"]
        wanted = _strings([self._keys, self._arguments])
        frame = matched(read_table(path, **reading), wanted)
        # As numbers, the codes 10.1 and 10.10 would be one.
        keys = [self.data[role] for role in ("group", "item") if self.data.get(role) in frame]
        if codes := [
            key for key in keys if frame[key].dtype.kind == "f" and (frame[key] % 1).any()
        ]:
            reading["text"] = [*column_list("text", reading.get("text")), *codes]
            frame = matched(read_table(path, **reading), wanted)
        return frame

    def build(self, frame: pd.DataFrame) -> modules.Model:
        """The model on these rows. Paths in the spec are relative to the spec's own folder."""
        panel = Panel.from_frame(frame, **self._keys)
        arguments = self._arguments
        if isinstance(tree := arguments.get("tree"), dict):
            source = self.files.get("tree", frame)
            options: Any = {"item": panel.item} | {k: v for k, v in tree.items() if k != "path"}
            _check("tree", ProductTree.from_frame, options, skip=1)
            arguments["tree"] = ProductTree.from_frame(
                matched(source, _strings(options)), **options
            )
        arguments |= {k: matched(v, panel.keys) for k, v in self.files.items() if k != "tree"}
        if isinstance(traits := arguments.get("traits"), dict):
            columns: Any = {name: arguments.get(name) for name in ("units", "price")} | traits
            _check("traits", derive_traits, columns, skip=1)
            arguments["traits"] = derive_traits(panel, **columns)
        if isinstance(tests := arguments.get("lift_tests"), list):
            arguments["lift_tests"] = pd.DataFrame(tests)
        kind = _MODELS[self.model["name"]]
        return kind(panel, **{name: self._value(each, name) for name, each in arguments.items()})

    @property
    def _keys(self) -> dict[str, Any]:
        return {key: value for key, value in self.data.items() if key not in _READING | {"path"}}

    @property
    def _arguments(self) -> dict[str, Any]:
        return {key: value for key, value in self.model.items() if key != "name"}

    def _check_keys(self) -> None:
        known = ["path", *_READING, *inspect.signature(Panel.from_frame).parameters]
        for key in self.data:
            if key not in known:
                raise ValueError(f"[data] has no key {key!r}. {suggestion(key, known)}")
        _check("[data]", Panel.from_frame, self._keys, skip=1)
        _check(
            "[model]",
            choose("[model] name", self.model.get("name"), _MODELS),
            self._arguments,
            skip=1,
        )

    def _value(self, value: Any, key: str) -> Any:
        """A table with a `type` is a prior, penalty, layer or term."""
        if not isinstance(value, dict):
            return value
        arguments = {name: self._value(each, name) for name, each in value.items()}
        name = arguments.get("type")
        if not (isinstance(name, str) and name[:1].isupper()):
            return arguments
        kind = choose(
            "type", arguments.pop("type"), _PENALTIES if key == "penalty" else _PENALTIES | _PARTS
        )
        _check(name, kind, arguments, skip=0)
        return kind(**arguments)


def _strings(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        return [
            text
            for each in (value.values() if isinstance(value, dict) else value)
            for text in _strings(each)
        ]
    return [value] if isinstance(value, str) else []


def _check(where: str, function: Callable[..., Any], given: Mapping[str, Any], skip: int) -> None:
    signature = (
        function._signature() if hasattr(function, "_signature") else inspect.signature(function)
    )
    parameters = dict(list(signature.parameters.items())[skip:])
    for name in given:
        if name not in parameters:
            raise ValueError(f"{where} has no key {name!r}. {suggestion(name, parameters)}")
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in given:
            raise ValueError(f"{where} needs {name!r}.")
