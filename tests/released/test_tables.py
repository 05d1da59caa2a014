"""A default fit has every row and column that it had in a release, and classes their attributes."""

import json
from pathlib import Path

import pytest

import torchdemand as td
from tests.released.record_attributes import class_values, instance_attributes
from tests.released.record_tables import CASES, short_fit, tables

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchdemand.errors.DataWarning", "ignore::torchdemand.errors.ConvergenceWarning"
)


def records(kind):
    paths = sorted(Path(__file__).parent.glob(f"*.{kind}.json"))
    assert len(paths) >= 2
    return [json.loads(path.read_text()) for path in paths]


@pytest.mark.parametrize("case", CASES)
def test_a_default_fit_keeps_its_rows_and_columns(case):
    released = [
        (key.partition(": ")[2], outline)
        for record in records("tables")
        for key, outline in record.items()
        if key.partition(": ")[0] == case
    ]
    assert released
    drawn = {name[6:-1] for name, _ in released if name.startswith("draws(")}
    today = tables(short_fit(*CASES[case]()), drawn)
    lost = {
        (name, part, label)
        for name, outline in released
        for part, labels in outline.items()
        for label in set(labels) - set(today[name][part])
    }
    assert lost == set()


def changed_attributes():
    values, objects, found = class_values(), instance_attributes(), set()
    for record in records("attributes"):
        for key, before in record.items():
            kind, owner = key.split()
            if kind == "class":
                found |= {f"{owner}.{k}" for k in before if values[owner].get(k) != before[k]}
            elif owner in objects:
                found |= {f"{owner}().{name}" for name in before if name not in objects[owner]}
    return found


def test_classes_and_objects_keep_their_attributes():
    assert changed_attributes() == set()


def test_a_class_attribute_that_becomes_something_else_is_found(monkeypatch):
    monkeypatch.delattr(td.inference.Gibbs, "default_warmup")
    monkeypatch.setattr(td.SparseDemand, "default_method", property(lambda self: "coordinate"))
    assert changed_attributes() == {"Gibbs.default_warmup", "SparseDemand.default_method"}
