import json
import os
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchdemand as td
from tests.helpers import mix, quick
from torchdemand import models
from torchdemand.core.component import SAVED_CLASSES, Component
from torchdemand.storage.folder import VERSION, checksum


class Root(td.modules.Saturation):
    def __init__(self, prior=None):
        super().__init__()
        self.power = td.Param(prior=prior or td.priors.Beta(2, 2))

    def curve(self, x):
        return x ** self.power()


def test_custom_layers_priors_and_events_survive(frame, tmp_path, monkeypatch):
    layer = Root(td.priors.Beta(3, 1))
    frame["kind"] = pd.Categorical([1, 2, 3] * 60)
    arguments = {
        "saturation": {"tv": layer, "search": layer},
        "controls": ["price", "kind"],
        "events": {"fair": [pd.Timestamp("2023-03-01"), pd.Timestamp("2023-09-01")]},
        "priors": {"decay[tv]": td.priors.Beta(5, 5)},
    }
    fit = quick(*mix(frame, **arguments))
    fit.save(tmp_path)
    td.load(tmp_path).save(tmp_path)
    pd.testing.assert_frame_equal(
        td.load(tmp_path).prior_predictive(frame), fit.prior_predictive(frame)
    )
    monkeypatch.delitem(SAVED_CLASSES, Root._saved_name())
    with pytest.raises(td.DataError, match=r"Root.*define that class"):
        td.load(tmp_path)


def test_the_folder_is_json_and_safetensors_without_unused_columns(mix_fit, tmp_path):
    mix_fit.save(tmp_path)
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".safetensors"]
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 3
    assert "social" not in (tmp_path / "fit.json").read_text()


@pytest.mark.parametrize("failing_write", [0, 1])
def test_a_failed_save_leaves_the_earlier_fit_whole(
    mix_fit, frame, tmp_path, monkeypatch, failing_write
):
    mix_fit.save(tmp_path)
    writes = iter(range(2))

    def fsync(_):
        if next(writes) == failing_write:
            raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        quick(*mix(frame)).save(tmp_path)
    pd.testing.assert_frame_equal(td.load(tmp_path).summary(), mix_fit.summary())
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("*.json", lambda content: content[:100], "damaged"),
        ("*.json", lambda content: content.replace(b'"lags": 8', b'"lags": 4'), "altered"),
        ("*.json", lambda content: content.replace(b'"version": 3', b'"version": 99'), "Upgrade"),
        ("*.safetensors", lambda content: content[:-8], "damaged"),
    ],
)
def test_damage_is_reported(mix_fit, tmp_path, pattern, damage, message):
    mix_fit.save(tmp_path)
    (path,) = tmp_path.glob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(td.DataError, match=message):
        td.load(tmp_path)


def test_a_model_edited_after_construction_is_not_saved_as_another(frame, tmp_path):
    model, panel = mix(frame)
    model.terms["media"].normalize = False
    with torch.no_grad(), pytest.raises(ValueError, match="do not rebuild"):
        quick(model, panel).save(tmp_path)


SAVED = sorted((Path(__file__).parents[1] / "saved_fits").glob("v*/*"))


def test_the_current_format_has_a_fixture_per_model():
    names = {path.name.replace("_", "") for path in SAVED if path.parent.name == f"v{VERSION}"}
    assert names >= {name.lower() for name in models.__all__}


# These stand for the fits that users hold. If one no longer opens, mend the code, not the fixture.
FROZEN = {
    "v1": "3c0284d1a724a4ecb3140355740a1fcb18d2fbde272ecea3da3d7fdeb4c9b028",
    "v2": "bd282cbe53feda414bfc1424ce9b2a47840a171696b6e9e8d9d72c8f66aecaf7",
    "v3": "cb1e7fe0d6ce2c8f1005d4e83daffc1d64b5568c2920d55f878095ffea8735a7",
}


@pytest.mark.parametrize("version", sorted({*FROZEN, *(path.parent.name for path in SAVED)}))
def test_the_fixtures_of_a_format_version_never_change(version):
    files = (file for path in SAVED if path.parent.name == version for file in path.glob("[!.]*"))
    contents = {f"{file.parent.name}/{file.name}": checksum(file.read_bytes()) for file in files}
    assert checksum(contents) == FROZEN[version]


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_fit_saved_in_any_format_version_opens_whole(path):
    fit, columns = td.load(path), ["mean", "median", "lower", "upper"]
    predicted, summary = (
        pd.read_csv(path / f"{name}.csv", index_col=0) for name in ("predicted", "summary")
    )
    pd.testing.assert_frame_equal(fit.predict().tail(5)[columns], predicted[columns])
    pd.testing.assert_frame_equal(fit.summary()[["mean"]], summary)


def test_a_forged_fit_names_no_code_to_run(mix_fit, tmp_path):
    mix_fit.save(tmp_path)
    manifest = json.loads((tmp_path / "fit.json").read_text())
    manifest["body"]["model"] |= {"class": "os:mkdir", "arguments": {"path": str(tmp_path / "ran")}}
    (tmp_path / "fit.json").write_text(
        json.dumps(manifest | {"body_sha256": checksum(manifest["body"])})
    )
    with pytest.raises(td.DataError, match="define that class"):
        td.load(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_no_two_built_in_classes_share_a_saved_name():
    def descendants(kind):
        return [kind, *(each for child in kind.__subclasses__() for each in descendants(child))]

    built_in = {k for k in descendants(Component)[1:] if k.__module__.startswith("torchdemand.")}
    assert [kind for kind in built_in if SAVED_CLASSES[kind._saved_name()] is not kind] == []


@pytest.mark.parametrize(
    ("ridge", "method"), [(td.priors.Ridge(), "hmc"), (td.penalties.Ridge(1.0), "proximal")]
)
def test_both_ridges_are_saved_as_themselves(frame, tmp_path, ridge, method):
    quick(*mix(frame, priors={"controls": ridge}), method).save(tmp_path)
    controls = td.load(tmp_path).model.params["controls"]
    assert type(controls.prior or controls.penalty) is type(ridge)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda frame: frame.iloc[::-1],
        lambda frame: frame.set_index("week", drop=False),
        lambda frame: frame.set_index(["region", "week"], drop=False),
        lambda frame: frame.set_axis([f"row {i}" for i in frame.index]),
    ],
)
def test_a_loaded_fit_keeps_the_rows_labels(frame, tmp_path, relabel):
    fit = quick(*mix(relabel(frame)), "map")
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(
        td.load(tmp_path).predict(), fit.predict(), check_index_type=False
    )
    assert td.load(tmp_path).predict().index.tolist() == relabel(frame).index.tolist()
