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
from torchdemand.core.files import locked, partial_name, remove, write_atomically
from torchdemand.core.param import Param
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, DataWarning
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.modules.model import Model
from torchdemand.storage.codec import Decoder, Encoder, MissingClassError
from torchdemand.storage.migration import migrated

MANIFEST = "fit.json"
VERSION = 3
_FORMAT = "torchdemand.fit"
_DTYPES = {"torch.float32": torch.float32, "torch.float64": torch.float64}


def write(
    folder: Path, model: Model, panel: Panel, result: Result, settings: dict[str, Any]
) -> None:
    """Save a fit in place of any that is in the folder. Concurrent savers take turns."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{str(folder)!r} is a file, but a fit is saved as a folder.")
    files = serialize(model, panel, result, settings)
    with locked(folder):
        install(folder, files)


def serialize(
    model: Model, panel: Panel, result: Result, settings: dict[str, Any]
) -> dict[str, bytes]:
    """The content of a saved fit's two files, by name."""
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
    return {_tensor_file(digest): tensors, MANIFEST: text}


def install(folder: Path, files: dict[str, bytes]) -> None:
    """Put `serialize`'s files in a folder that the caller has `locked`.

    The tensors get a new name, so the earlier fit stays whole until its manifest is replaced.
    """
    (tensors,) = (folder / name for name in files if name != MANIFEST)
    any_tensors, is_new = _tensor_file("?" * 16), not tensors.exists()
    for name in (MANIFEST, any_tensors):
        for abandoned in folder.glob(partial_name(name, "*")):
            remove(abandoned)
    write_atomically(tensors, files[tensors.name])
    try:
        write_atomically(folder / MANIFEST, files[MANIFEST])
    except OSError:
        if is_new:
            remove(tensors)
        raise
    for old in set(folder.glob(any_tensors)) - {tensors}:
        remove(old)


def fingerprint_of(model: Model, panel: Panel, settings: dict[str, Any]) -> str:
    """A hash of everything that determines a fit's result."""
    encode = Encoder()
    used = panel.select([*model.targets, *model.columns])
    body = encode([model, used, settings, str(model.dtype)])
    return checksum([body, checksum(safetensors.torch.save(encode.tensors))])


def read_status(folder: Path) -> tuple[dict[str, Any], Diagnostics]:
    """A saved fit's settings and diagnostics. Its files are verified, but no model is built."""
    body, decode = _read_verified(folder)
    fields = dict(body["result"]["items"])
    return decode(body["settings"]), Diagnostics(**decode(fields["diagnostics"]))


def _read_verified(folder: Path) -> tuple[dict[str, Any], Decoder]:
    """The manifest's body, and a decoder that holds the tensors.

    Readers take no lock, since the folder may be read-only. So a save may remove the tensors after
    we have read the manifest that names them, and then we read the new fit.
    """
    while True:
        before = _manifest_stamp(folder)
        try:
            return _read_once(folder)
        except DataError:
            if _manifest_stamp(folder) == before:
                raise


def _manifest_stamp(folder: Path) -> tuple[int, int] | None:
    """A value that changes whenever the manifest is replaced."""
    try:
        status = (folder / MANIFEST).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _read_once(folder: Path) -> tuple[dict[str, Any], Decoder]:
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
        with torch.device("cpu"):  # safetensors makes empty tensors on the default device
            return migrated(body, manifest["version"]), Decoder(safetensors.torch.load(tensors))
    except DataError:
        raise
    except (OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError) as error:
        raise DataError(
            f"{where}: it is damaged or altered ({error}). Restore it from a copy."
        ) from error


def read(folder: Path) -> tuple[Model, Panel, Result, dict[str, Any]]:
    """A saved fit's model, training data, result and settings."""
    body, decode = _read_verified(folder)
    try:
        model = _rebuild(body, decode)
        panel = decode(body["panel"])
        if body.get("index") is not None:
            panel._frame.index = decode.index(body["index"])
        fields = decode(body["result"])
        result = Result(**(fields | {"diagnostics": Diagnostics(**fields["diagnostics"])}))
        return model, panel, result, decode(body["settings"])
    except MissingClassError as error:
        raise DataError(f"Cannot load {str(folder)!r}: {error}.") from error
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise DataError(
            f"Cannot load {str(folder)!r}: it was altered, or a class that it uses has changed "
            f"({error})."
        ) from error


def _rebuild(body: dict[str, Any], decode: Decoder) -> Model:
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # shown when first built
        model = decode(body["model"]).to(_DTYPES[body["dtype"]])
    share_paths(model, body.get("shared", {}))
    model.load_state_dict(decode(body["state"]))
    return model.eval()


@torch.no_grad()
def _check_rebuilds(model: Model, panel: Panel, rebuilt: Model) -> None:
    """Refuse a model that was edited after it was built, since it would load without the edits."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        ours, theirs = model(panel).cpu(), rebuilt(panel)
    same = torch.allclose(ours, theirs, rtol=1e-4, atol=1e-5, equal_nan=True)
    if not (same and all(map(_same_penalty, model.params.values(), rebuilt.params.values()))):
        raise ValueError(
            "This model cannot be saved, because its constructor's arguments do not rebuild it. "
            "Pass changes to the constructor instead of making them afterwards."
        )


def _same_penalty(param: Param, rebuilt: Param) -> bool:
    """Whether the two penalties agree at a few test points."""
    if param.penalty is None or rebuilt.penalty is None:
        return param.penalty is rebuilt.penalty
    probe = torch.arange(1, param.raw.numel() + 1, device="cpu").sin().reshape(param.shape)
    points = param.raw, probe, probe.abs()
    try:
        ours = [float(param.log_prior(x.to(param.raw))) for x in points]
        theirs = [float(rebuilt.log_prior(x.to(rebuilt.raw))) for x in points]
    except ValueError:  # the penalty is not saved, or the fit chooses its strength
        return True
    return bool(np.allclose(ours, theirs, rtol=1e-4, equal_nan=True))


def checksum(content: Any) -> str:
    """The SHA-256 of bytes, or of a JSON value."""
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()


def _tensor_file(digest: str) -> str:
    return f"tensors-{digest[:16]}.safetensors"
