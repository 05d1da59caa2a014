"""A TOML spec: the Python arguments of a fit, in a file."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

import pandas as pd

from torchdemand import models, modules, penalties, priors
from torchdemand.analysis import PriceRules, derive_traits, optimize_promotions
from torchdemand.analysis.experiments.measurement import measure_experiment
from torchdemand.cli.imports import USER_CLASS, remedy
from torchdemand.core.component import SAVED_CLASSES, signature_of
from torchdemand.data import Combined, Panel, ProductTree, combine_exports, read_table
from torchdemand.data.column_names import with_matching_names
from torchdemand.data.files.column_types import with_types
from torchdemand.data.files.formats import read_raw
from torchdemand.data.labels import column_list
from torchdemand.data.read_options import ReadOptions
from torchdemand.errors import choose, one_of, suggestion

_SECTIONS = ("data", "model", "fit")
_DECISIONS = ("rules", "promotions")
_MODELS = {name: getattr(models, name) for name in models.__all__}
_PARTS = {name: getattr(home, name) for home in (priors, modules) for name in home.__all__}
_PENALTIES = {name: getattr(penalties, name) for name in penalties.__all__}


class Spec:
    """`[data]` has `path` and the keys, `[model]` has `name` and arguments, `[fit]` has options.

    `decisions` holds `[rules]` and `[promotions]`, if it has them. Sections `[exports.NAME]` take
    the place of `path`, and `combined` then holds their reconciliation.
    """

    def __init__(self, content: dict[str, Any], folder: Path) -> None:
        for name, section in content.items():
            one_of("section", name, [*_SECTIONS, *_DECISIONS, "exports"])
            if not isinstance(section, dict):
                raise ValueError(f"{name!r} must be a section, written [{name}].")
        data, model, self.fit = (dict(content.get(name, {})) for name in _SECTIONS)
        self.reading = {key: data.pop(key) for key in ReadOptions._fields if key in data}
        self._folder, self._path, self._keys = folder, data.pop("path", None), data
        self._exports, self.combined = content.get("exports", {}), cast(Combined | None, None)
        self._combining = {
            k: data.pop(k) for k in ("period", "week_start") if k in data and self._exports
        }
        self._name, self._arguments = model.pop("name", None), model
        # Read here, since a cluster's workers may not see this folder.
        paths = {name: model.get(name) for name in ("traits", "distances", "lift_tests")}
        paths["tree"] = model["tree"].get("path") if isinstance(model.get("tree"), dict) else None
        self._files = {k: read_table(folder / v) for k, v in paths.items() if isinstance(v, str)}
        self.decisions = check_decisions({k: content[k] for k in _DECISIONS if k in content})

    @classmethod
    def read(cls, path: Path) -> "Spec":
        try:
            content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise ValueError(f"{path.name} is not valid TOML in UTF-8: {error}") from error
        return cls(content, path.parent)

    def table(self, data: Path | None = None) -> pd.DataFrame:
        """The table to fit, with its columns spelt as the spec spells them."""
        self._check_keys()
        if data is None and self._exports:
            self.combined = self.combine()
            return with_matching_names(self.combined.table, _all_strings(self._arguments))
        if data is None and self._path is None:
            raise ValueError("[data] needs 'path', the table to fit.")
        options = ReadOptions(**self.reading)
        raw = read_raw(data or self._folder / self._path, options)
        wanted = _all_strings([self._keys, self._arguments])
        frame = with_matching_names(with_types(raw, options), wanted)
        # As numbers, the codes 10.1 and 10.10 would be one.
        keys = [self._keys[role] for role in ("group", "item") if self._keys.get(role) in frame]
        codes = [key for key in keys if frame[key].dtype.kind == "f" and (frame[key] % 1).any()]
        if codes:
            options = options._replace(text=[*column_list("text", options.text), *codes])
            frame = with_matching_names(with_types(raw, options), wanted)
        return frame

    def combine(self) -> Combined:
        """The `[exports]` as one table. A path may hold * for several files."""
        if self._path is not None or not self._exports:
            raise ValueError("A spec takes either [exports.NAME] sections, or 'path' in [data].")
        exports = {}
        for name, section in self._exports.items():
            if not (isinstance(section, dict) and isinstance(section.get("path"), str)):
                raise ValueError(f"[exports.{name}] must be a section with a 'path'.")
            fields, path = dict(section), self._folder / section["path"]
            files = sorted(path.parent.glob(path.name)) if "*" in path.name else []
            read = {key: fields.pop(key) for key in ReadOptions._fields if key in fields}
            del fields["path"]
            exports[name] = {"data": files or path, "read": self.reading | read} | fields
        keys: dict[str, Any] = {x: self._keys.get(x) for x in ("time", "group", "item")}
        return combine_exports(exports, **self._combining, **keys)

    def build(self, frame: pd.DataFrame) -> modules.Model:
        """The model on these rows. Paths in the spec are relative to the spec's own folder."""
        panel = Panel.from_frame(frame, **self._keys)
        arguments = dict(self._arguments)
        if isinstance(tree := arguments.get("tree"), dict):
            options: Any = {"item": panel.item} | {k: v for k, v in tree.items() if k != "path"}
            _check_arguments("tree", ProductTree.from_frame, options, skip=1)
            source = with_matching_names(self._files.get("tree", frame), _all_strings(options))
            arguments["tree"] = ProductTree.from_frame(source, **options)
        for name in (name for name in self._files if name != "tree"):
            arguments[name] = with_matching_names(self._files[name], panel.keys)
        if isinstance(traits := arguments.get("traits"), dict):
            columns: Any = {name: arguments.get(name) for name in ("units", "price")} | traits
            _check_arguments("traits", derive_traits, columns, skip=1)
            arguments["traits"] = derive_traits(panel, **columns)
        for name, target in (("lift_tests", "target"), ("price_tests", "units")):
            if isinstance(tests := arguments.get(name), list):
                arguments[name] = _tests(name, tests, panel, arguments.get(target))
        if arguments.get("regular_price") is False:  # TOML has no None
            arguments["regular_price"] = None
        built = {name: _built(each, name) for name, each in arguments.items()}
        return self._model_class(panel, **built)

    @property
    def _model_class(self) -> type[modules.Model]:
        kind = _named_class("[model] name", self._name, _MODELS)
        if not issubclass(kind, modules.Model):
            raise ValueError(f"[model] name must be a td.Model, and {kind.__name__} is not one.")
        return kind

    def _check_keys(self) -> None:
        known = ["path", *ReadOptions._fields, *inspect.signature(Panel.from_frame).parameters]
        for key in self._keys:
            if key not in known:
                raise ValueError(f"[data] has no key {key!r}. {suggestion(key, known)}")
        _check_arguments("[data]", Panel.from_frame, self._keys, skip=1)
        _check_arguments("[model]", self._model_class, self._arguments, skip=1)
        for name, each in self._arguments.items():
            _built(each, name)  # so that a mistake is reported once, and not by every worker


def check_decisions(sections: dict[str, Any]) -> dict[str, Any]:
    """Check `[rules]` and `[promotions]`, so that a mistake is reported before a long fit."""
    _check_arguments("[rules]", PriceRules, sections.get("rules", {}), skip=0)
    _check_arguments("[promotions]", optimize_promotions, sections.get("promotions", {}), skip=2)
    PriceRules(**sections.get("rules", {}))
    return sections


def _tests(name: str, entries: list[Any], panel: Panel, target: Any) -> Any:
    """Entries with `treated` are measured on the panel. Other lift tests state their results."""
    stated = [each for each in entries if name == "lift_tests" and "treated" not in each]
    measured = []
    for each in (each for each in entries if each not in stated):
        _check_arguments(name, measure_experiment, each, skip=2)
        measured.append(measure_experiment(panel, target, **each))
    table = pd.DataFrame(stated)
    return measured + [table] * bool(stated) if measured or not stated else table


def _built(value: Any, key: str) -> Any:
    """The value, with each table that has a `type` built as that prior, penalty or other part."""
    if not isinstance(value, dict):
        return value
    arguments = {name: _built(each, name) for name, each in value.items()}
    name = arguments.get("type")
    if not (isinstance(name, str) and (name[:1].isupper() or USER_CLASS.fullmatch(name))):
        return arguments
    built_in = _PENALTIES if key == "penalty" else _PENALTIES | _PARTS
    kind = _named_class("type", arguments.pop("type"), built_in)
    _check_arguments(name, kind, arguments, skip=0)
    return kind(**arguments)


def _named_class(what: str, name: Any, built_in: Mapping[str, Any]) -> Any:
    """A built-in class, or a user's that is already defined. A spec never imports."""
    if not USER_CLASS.fullmatch(str(name)):
        return choose(what, name, built_in)
    own = {key: kind for key, kind in SAVED_CLASSES.items() if ":" in key}
    module = name.partition(":")[0]
    if not any(key.startswith((f"{module}:", f"{module}.")) for key in own):
        raise ValueError(f"No term, layer, prior or model {name} is defined. {remedy(name)}")
    return choose(what, name, own)


def _all_strings(value: Any) -> list[str]:
    if isinstance(value, dict):
        return _all_strings(list(value.values()))
    if isinstance(value, list):
        return [text for each in value for text in _all_strings(each)]
    return [value] if isinstance(value, str) else []


def _check_arguments(
    where: str, function: Callable[..., Any], given: Mapping[str, Any], skip: int
) -> None:
    """Refuse unknown or missing arguments. The first `skip` do not come from the spec."""
    listed = list(signature_of(function).parameters.values())
    named = {p.name: p for p in listed[skip:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    for name in given:
        if name not in named and not any(p.kind is p.VAR_KEYWORD for p in listed):
            raise ValueError(f"{where} has no key {name!r}. {suggestion(name, named)}")
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in given:
            raise ValueError(f"{where} needs {name!r}.")
