"""Checkpoints: an engine's state in one file, from which a run continues exactly."""

import io
import pickle
import sys
import time
import types
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import safetensors.torch
import torch
from pyro.poutine import Trace
from torch import Tensor, nn

from torchdemand.core import random
from torchdemand.core.files import WriteWarning, write_atomically
from torchdemand.core.runtime import ThreadValue, assigned
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, warn
from torchdemand.inference.progress import Progress
from torchdemand.inference.target import Target
from torchdemand.modules.baseline.stores.covariance import StoreCovariance
from torchdemand.modules.model import Batch
from torchdemand.priors.shrinkage import Level
from torchdemand.storage.folder import checksum

T = TypeVar("T")

_MOST_TIME_SHARE = 0.1  # of a run's time may go to writing checkpoints
_ENGINE_MODULES = ("torchdemand.inference.", "pyro.infer.mcmc.", "pyro.ops.")
# Objects of these types never change during a run. A checkpoint holds only their position in a
# list, since the resumed run has built its own.
_CONSTANT_TYPES = (
    nn.Module,
    Panel,
    Batch,
    Level,
    StoreCovariance,
    Target,
    Trace,
    torch.distributions.Transform,
    types.FunctionType,
    partial,
)
_CONSTANTS = ThreadValue(None)


class Checkpoints(Progress):
    """Passes events on to `listener`, and writes the state to `path` at most every `seconds`.

    `run` identifies the data and arguments, so that only the same run resumes from the file.
    """

    def __init__(
        self,
        listener: Progress,
        path: Path,
        run: str,
        seconds: float,
        resume: bool,
        device: torch.device,
    ) -> None:
        self.listener, self.path, self.seconds, self.device = listener, path, seconds, device
        self.due = time.monotonic() + seconds
        self.constants = list[Any]()
        self.stages, self.has_warned = 0, False
        self.parts = {"run": (identity := f"{run} on {device}".encode())}
        if not path.exists():
            return
        if not resume:
            raise FileExistsError(
                f"{str(path)!r} holds an unfinished or unsaved run. Resume it, or delete it to "
                "start again."
            )
        with suppress(FileNotFoundError):  # another process has just saved the fit and removed it
            self.parts = self._read()
        if self.parts["run"] != identity:
            raise DataError(
                f"{str(path)!r} is from a run with other data, arguments, code or device. "
                "Restore those, or delete it to start again."
            )

    def say(self, notes: list[str]) -> None:
        self.listener.say(notes)

    def phase(self, name: str, steps: int | None) -> None:
        self.listener.phase(name, steps)

    def step(self, stats: Mapping[str, Tensor | float]) -> None:
        self.listener.step(stats)

    def check(self, metrics: Mapping[str, float], draws: Mapping[str, Tensor]) -> None:
        self.listener.check(metrics, draws)

    def resume(self, state: T) -> T:
        self.constants = _find_constants(state)
        return self._load("state") if "state" in self.parts else state

    def checkpoint(self, state: Any) -> None:
        if (began := time.monotonic()) >= self.due:
            self._dump("state", state)
            self._write(began)

    def stage(self, compute: Callable[[], T]) -> T:
        self.stages += 1
        if (name := f"stage {self.stages}") in self.parts:
            return self._load(name)
        self._dump(name, result := compute())
        if (began := time.monotonic()) >= self.due:
            self._write(began)
        return result

    def _write(self, began: float) -> None:
        parts = self.parts | {"checksum": _checksum(self.parts)}
        tensors = {k: torch.frombuffer(bytearray(x), dtype=torch.uint8) for k, x in parts.items()}
        try:
            write_atomically(self.path, safetensors.torch.save(tensors))
        except OSError as error:
            if not self.has_warned:
                self.has_warned = True
                warn(
                    f"The checkpoint {str(self.path)!r} could not be written ({error}). The fit "
                    "goes on, and will try again. Any earlier checkpoint is still usable.",
                    WriteWarning,
                )
        self.parts.pop("state", None)
        now = time.monotonic()
        self.due = now + max(self.seconds, (now - began) / _MOST_TIME_SHARE)

    def _read(self) -> dict[str, bytes]:
        try:
            tensors = safetensors.torch.load(self.path.read_bytes())
            parts = {name: value.numpy().tobytes() for name, value in tensors.items()}
            if parts.pop("checksum") != _checksum(parts):
                raise KeyError("checksum")
        except (KeyError, safetensors.SafetensorError) as error:
            raise DataError(
                f"{str(self.path)!r} is damaged, or is not a checkpoint. Delete it to start again."
            ) from error
        return parts

    def _dump(self, name: str, state: Any) -> None:
        """Keep `state` and the random generators' states as bytes, for the next write."""
        positions = {id(each): i for i, each in enumerate(self.constants)}
        buffer = io.BytesIO()

        class Pickler(pickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                if id(value) in positions:
                    return _load_constant, (positions[id(value)],)
                return _reduce(value)

        saved = state, self.listener.steps, *random.get_state(self.device)
        pickle_module = types.SimpleNamespace(Pickler=Pickler, __name__="pickle")
        torch.save(saved, buffer, pickle_module=pickle_module)
        self.parts[name] = buffer.getvalue()

    def _load(self, name: str) -> Any:
        """Undo `_dump`. Only tensors, containers and the engines' own classes can be built."""
        allowed = [*_LOADERS, *_engine_classes()]
        with assigned(_CONSTANTS, self.constants), torch.serialization.safe_globals(allowed):
            loaded = torch.load(io.BytesIO(self.parts[name]), weights_only=True)
        state, self.listener.steps, cpu, gpu = loaded
        random.set_state((cpu, gpu), self.device)
        return state


def _checksum(parts: dict[str, bytes]) -> bytes:
    return checksum({name: checksum(content) for name, content in parts.items()}).encode()


def _find_constants(root: Any) -> list[Any]:
    """The objects of `_CONSTANT_TYPES` that `root` refers to, in the same order in every run."""
    found, seen, pending = [], {}, [root]
    while pending:
        value = pending.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, types.MethodType):
            pending += [value.__func__, value.__self__]
        elif isinstance(value, _CONSTANT_TYPES):
            found.append(value)
            pending += value.children() if isinstance(value, nn.Module) else []
        elif isinstance(value, dict):
            pending += [*value, *value.values()]
        elif isinstance(value, list | tuple):
            pending += value
        elif type(value).__module__.startswith(_ENGINE_MODULES):
            pending += getattr(value, "__dict__", {}).values()
    return found


def _engine_classes() -> list[Any]:
    modules = [m for name, m in list(sys.modules.items()) if name.startswith(_ENGINE_MODULES)]
    members = [(module.__name__, each) for module in modules for each in vars(module).values()]
    return [each for name, each in members if isinstance(each, type) and each.__module__ == name]


def _reduce(value: Any) -> Any:
    """How to pickle the types that torch's restricted loader would otherwise refuse."""
    if isinstance(value, np.ndarray | np.generic):
        return _load_array, (torch.from_numpy(np.array(value)), isinstance(value, np.generic))
    if isinstance(value, pd.DataFrame):
        return _load_frame, ({name: value[name].to_numpy() for name in value},)
    if isinstance(value, types.MethodType):
        return _load_method, (value.__func__, value.__self__)
    if isinstance(value, slice):
        return slice, (value.start, value.stop, value.step)
    return NotImplemented


def _load_constant(position: int) -> Any:
    return _CONSTANTS.get()[position]


def _load_method(function: Any, owner: Any) -> Any:
    return types.MethodType(function, owner)


def _load_array(tensor: Tensor, scalar: bool) -> Any:
    return tensor.numpy()[()] if scalar else tensor.numpy()


def _load_frame(columns: dict[str, np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(columns)


_LOADERS: list[Any] = [_load_constant, _load_method, _load_array, _load_frame, slice, set]
