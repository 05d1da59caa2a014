"""A TOML spec: the Python arguments of a fit, in a file."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchdemand import models, modules, penalties, priors
from torchdemand.analysis import derive_traits
from torchdemand.data import Panel, ProductTree, read_table
from torchdemand.errors import choose, suggestion

_SECTIONS = ("data", "model", "fit")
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

    @classmethod
    def read(cls, path: Path) -> "Spec":
        try:
            content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise ValueError(f"{path.name} is not valid TOML in UTF-8: {error}") from error
        for name, section in content.items():
            choose("section", name, dict.fromkeys(_SECTIONS))
            if not isinstance(section, dict):
                raise ValueError(f"{name!r} must be a section, written [{name}].")
        return cls(path.parent, *(content.get(name, {}) for name in _SECTIONS))

    def build(self, data: Path | None = None) -> tuple[modules.Model, Panel]:
        """The model and its panel. Paths in the spec are relative to the spec's own folder."""
        keys, arguments = dict(self.data), dict(self.model)
        path = keys.pop("path", None)
        if data is None and path is None:
            raise ValueError("[data] needs 'path', the table to fit.")
        kind = choose("[model] name", arguments.pop("name", None), _MODELS)
        _check("[data]", Panel.from_frame, keys, skip=1)
        _check("[model]", kind, arguments, skip=1)
        frame = read_table(data or self.folder / path)
        panel = Panel.from_frame(frame, **keys)
        if isinstance(tree := arguments.get("tree"), dict):
            source = read_table(self.folder / tree["path"]) if "path" in tree else frame
            options = {"item": panel.item} | {k: v for k, v in tree.items() if k != "path"}
            _check("tree", ProductTree.from_frame, options, skip=1)
            arguments["tree"] = ProductTree.from_frame(source, **options)
        if "distances" in arguments:
            arguments["distances"] = read_table(self.folder / arguments["distances"])
        if isinstance(traits := arguments.get("traits"), dict):
            columns = {name: arguments[name] for name in ("units", "price")} | traits
            _check("traits", derive_traits, columns, skip=1)
            arguments["traits"] = derive_traits(panel, **columns)
        elif traits is not None:
            arguments["traits"] = read_table(self.folder / traits)
        return kind(
            panel, **{name: self._value(each, name) for name, each in arguments.items()}
        ), panel

    def _value(self, value: Any, key: str) -> Any:
        """A table with a `type` is a prior, penalty, layer or term: `{type = "Beta", a = 2, b =
        3}`.
        """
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
