"""Writing and reading the folder of a saved fit."""

import dataclasses
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

import torchdemand.models  # noqa: F401  (defines the classes that a saved fit may name)
from torchdemand.core.component import share_paths, shared_paths
from torchdemand.core.files import remove, write_atomically
from torchdemand.core.param import Param
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, DataWarning
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.modules.model import Model
from torchdemand.storage.codec import Decoder, Encoder, MissingClassError
from torchdemand.storage.migration import migrated

MANIFEST = "fit.json"
VERSION = 2
_FORMAT = "torchdemand.fit"
_DTYPES = {"torch.float32": torch.float32, "torch.float64": torch.float64}

Contents = tuple[Model, Panel, Result, dict[str, Any]]


def write(
    folder: Path, model: Model, panel: Panel, result: Result, settings: dict[str, Any]
) -> None:
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{str(folder)!r} is a file, but a fit is saved as a folder.")
    encode = Encoder()
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    body = {
        "model": encode(model),
        "shared": shared_paths(model),
        "dtype": str(model.dtype),
        "state": encode(model.state_dict()),
        "panel": encode(panel),
        "index": encode.index(panel.column(panel.time).index),
        "result": encode(fields | {"diagnostics": dataclasses.asdict(result.diagnostics)}),
        "settings": encode(settings),
    }
    _check_rebuilds(model, panel, _rebuild(body, Decoder(encode.tensors)))
    tensors = safetensors.torch.save(encode.tensors)
    digest = checksum(tensors)
    manifest = {
        "format": _FORMAT,
        "version": VERSION,
        "tensors_sha256": digest,
        "body_sha256": checksum(body),
        "body": body,
    }
    text = json.dumps(manifest, indent=1, allow_nan=False).encode()
    commit(folder, {_tensor_file(digest): tensors, MANIFEST: text})


def commit(folder: Path, files: dict[str, bytes]) -> None:
    """Write the tensors under their new name, and then replace the manifest, which names them."""
    for name in sorted(files, key=lambda name: name == MANIFEST):
        write_atomically(folder / name, files[name])
    for old in folder.glob(_tensor_file("?" * 16)):
        if old.name not in files:
            remove(old)


def fingerprint(model: Model, panel: Panel, settings: dict[str, Any]) -> str:
    """A hash of all that decides a fit's result."""
    encode = Encoder()
    body = encode(
        [model, panel.select([*model.targets, *model.columns]), settings, str(model.dtype)]
    )
    return checksum([body, checksum(safetensors.torch.save(encode.tensors))])


def outline(folder: Path) -> tuple[dict[str, Any], Diagnostics]:
    """A whole saved fit's settings and diagnostics, without building its model."""
    body, tensors = _verified(folder)
    decode = _decoder(tensors)
    fields = dict(body["result"]["items"])
    return decode(body["settings"]), Diagnostics(**decode(fields["diagnostics"]))


def _verified(folder: Path) -> tuple[dict[str, Any], bytes]:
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
        if checksum(tensors) != digest or checksum(body) != manifest["body_sha256"]:
            raise ValueError("its checksum does not match")
        body = migrated(body, manifest["version"])
    except DataError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(
            f"{where}: it is damaged or altered ({error}). Restore it from a copy."
        ) from error
    return body, tensors


def read(folder: Path) -> Contents:
    body, tensors = _verified(folder)
    try:
        decode = _decoder(tensors)
        model = _rebuild(body, decode)
        panel = decode(body["panel"])
        if body.get("index") is not None:
            panel._frame.index = decode.index(body["index"])
        fields = decode(body["result"])
        result = Result(**(fields | {"diagnostics": Diagnostics(**fields["diagnostics"])}))
        return model, panel, result, decode(body["settings"])
    except MissingClassError as error:
        raise DataError(f"Cannot load {str(folder)!r}: {error}.") from error
    except (
        KeyError,
        TypeError,
        AttributeError,
        RuntimeError,
        safetensors.SafetensorError,
    ) as error:
        raise DataError(
            f"Cannot load {str(folder)!r}: it was altered, or a class that it uses has changed "
            f"({error})."
        ) from error


def _decoder(tensors: bytes) -> Decoder:
    with torch.device("cpu"):  # safetensors makes empty tensors on the default device
        return Decoder(safetensors.torch.load(tensors))


def _rebuild(body: dict[str, Any], decode: Decoder) -> Model:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # given when the model was first built
        model = decode(body["model"]).to(_DTYPES[body["dtype"]])
    share_paths(model, body.get("shared", {}))
    model.load_state_dict(decode(body["state"]))
    return model.eval()


@torch.no_grad()
def _check_rebuilds(model: Model, panel: Panel, rebuilt: Model) -> None:
    """A model edited after it was built would load as a different model, in silence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        same = torch.allclose(
            model(panel).cpu(), rebuilt(panel), rtol=1e-4, atol=1e-5, equal_nan=True
        )
    if not (same and all(map(_same_penalty, model.params.values(), rebuilt.params.values()))):
        raise ValueError(
            "This model cannot be saved, because its constructor's arguments do not rebuild it. "
            "Pass changes to the constructor instead of making them afterwards."
        )


def _same_penalty(param: Param, rebuilt: Param) -> bool:
    if param.penalty is None or rebuilt.penalty is None:
        return param.penalty is rebuilt.penalty
    probe = torch.arange(1, param.raw.numel() + 1, device="cpu").sin().reshape(param.shape)
    try:
        ours, theirs = (
            [float(p.log_prior(x.to(p.raw))) for x in (param.raw, probe, probe.abs())]
            for p in (param, rebuilt)
        )
    except ValueError:  # it is not saved, or its strength is left to selection
        return True
    return bool(np.allclose(ours, theirs, rtol=1e-4, equal_nan=True))


def checksum(content: Any) -> str:
    """The SHA-256 of bytes, or of a JSON value."""
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()


def _tensor_file(digest: str) -> str:
    return f"tensors-{digest[:16]}.safetensors"
