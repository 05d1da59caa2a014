"""Writing and reading the folder of a saved fit."""

import dataclasses
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

import torchdemand.models  # noqa: F401  (defines the classes that a saved fit may name)
from torchdemand.core.files import write_atomically
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, DataWarning
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.modules.model import Model
from torchdemand.storage.codec import Decoder, Encoder, MissingClassError

MANIFEST = "fit.json"
VERSION = 1
_FORMAT = "torchdemand.fit"
_DTYPES = {"torch.float32": torch.float32, "torch.float64": torch.float64}

Contents = tuple[Model, Panel, Result, dict[str, Any]]


def write(
    folder: Path, model: Model, panel: Panel, result: Result, settings: dict[str, Any]
) -> None:
    """Write the tensors under a new name, then replace the manifest: that is the commit."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{str(folder)!r} is a file, but a fit is saved as a folder.")
    encode = Encoder()
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    body = {
        "model": encode(model),
        "dtype": str(model.dtype),
        "state": encode(model.state_dict()),
        "panel": encode(panel),
        "result": encode(fields | {"diagnostics": dataclasses.asdict(result.diagnostics)}),
        "settings": encode(settings),
    }
    _check_rebuilds(model, panel, _rebuild(body, Decoder(encode.tensors)))
    tensors = safetensors.torch.save(encode.tensors)
    digest = hashlib.sha256(tensors).hexdigest()
    manifest = {
        "format": _FORMAT,
        "version": VERSION,
        "tensors_sha256": digest,
        "body_sha256": _digest(body),
        "body": body,
    }
    write_atomically(folder / _tensor_file(digest), tensors)
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1, allow_nan=False).encode())
    for old in folder.glob(_tensor_file("?" * 16)):
        if old.name != _tensor_file(digest):
            old.unlink()


def read(folder: Path) -> Contents:
    where = f"Cannot load {str(folder)!r}"
    if not (folder / MANIFEST).is_file():
        raise DataError(f"{where}: it has no {MANIFEST}. Give the folder that a fit was saved to.")
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] != _FORMAT:
            raise DataError(f"{where}: {MANIFEST} is not a torchdemand fit.")
        if manifest["version"] > VERSION:
            raise DataError(
                f"{where}: it has format version {manifest['version']}, and this release reads "
                f"up to {VERSION}. Upgrade torchdemand."
            )
        body, digest = manifest["body"], manifest["tensors_sha256"]
        tensors = (folder / _tensor_file(f"{int(digest, 16):064x}")).read_bytes()
        if (
            hashlib.sha256(tensors).hexdigest() != digest
            or _digest(body) != manifest["body_sha256"]
        ):
            raise ValueError("its checksum does not match")
    except DataError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(
            f"{where}: it is damaged or altered ({error}). Restore it from a copy."
        ) from error
    decode = Decoder(safetensors.torch.load(tensors))
    try:
        model = _rebuild(body, decode)
    except MissingClassError as error:
        raise DataError(f"{where}: {error}.") from error
    panel, fields = decode(body["panel"]), decode(body["result"])
    result = Result(**(fields | {"diagnostics": Diagnostics(**fields["diagnostics"])}))
    return model, panel, result, decode(body["settings"])


def _rebuild(body: dict[str, Any], decode: Decoder) -> Model:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # given when the model was first built
        model = decode(body["model"]).to(_DTYPES[body["dtype"]])
    model.load_state_dict(decode(body["state"]))
    return model


@torch.no_grad()
def _check_rebuilds(model: Model, panel: Panel, rebuilt: Model) -> None:
    """A model edited after it was built would load as a different model, in silence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        same = torch.allclose(
            model(panel).cpu(), rebuilt(panel), rtol=1e-4, atol=1e-5, equal_nan=True
        )
    if not same:
        raise ValueError(
            "This model cannot be saved, because its constructor's arguments do not rebuild it. "
            "Pass changes to the constructor instead of making them afterwards."
        )


def _digest(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _tensor_file(digest: str) -> str:
    return f"tensors-{digest[:16]}.safetensors"
