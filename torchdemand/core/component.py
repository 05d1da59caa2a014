"""Modules that remember their constructor arguments, so that a saved fit can rebuild them."""

import copy
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchdemand.core.former import DEFAULTS_VERSION
from torchdemand.core.runtime import assigned
from torchdemand.core.transforms import ordinary_tensors
from torchdemand.data.devices import check_device
from torchdemand.data.frames import with_pandas

T = TypeVar("T")
C = TypeVar("C", bound="Component")

#: Loading looks classes up here by their saved names, and so never imports or runs a fit's code.
SAVED_CLASSES: dict[str, type["Component"]] = {}


def constant(values: Any) -> Tensor:
    """A float64 CPU tensor, whatever the default device and dtype. `Module.to` moves it later."""
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.float64, copy=True).contiguous()
    return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))


class Component(nn.Module):
    """The base of models, terms, layers and priors."""

    _call: tuple[tuple[Any, ...], dict[str, Any]]
    _defaults_version: int | None = None
    # What it found in the data while it was built, which a saved fit must not look for again.
    _choices: dict[str, Any] | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        SAVED_CLASSES[cls._saved_name()] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        keywords = {name: _snapshot(value) for name, value in kwargs.items()}
        self.__dict__["_call"] = tuple(map(_snapshot, args)), keywords
        self.__dict__["_defaults_version"] = DEFAULTS_VERSION.get()
        return self

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `nn.Module.to`. A device that is absent, or has no float64, is a `ValueError`.

        Args:
            *args: a device, a dtype, or both.
            **kwargs: the same by name.
        """
        device = args[0] if args else kwargs.get("device")
        if isinstance(device, str | int | torch.device):
            check_device(device)
        return super().to(*args, **kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, nn.Module) and hasattr(nn.Module, name):
            raise ValueError(f"{name!r} is already a method of every module. Choose another name.")
        super().__setattr__(name, value)

    @classmethod
    def _saved_name(cls) -> str:
        # Built-in classes are saved without their module, so that files may move.
        built_in = cls.__module__.partition(".")[0] == "torchdemand"
        return cls.__name__ if built_in else f"{cls.__module__}:{cls.__qualname__}"


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """As `inspect.signature`, which for a class of component would describe `__new__`."""
    if not (isinstance(function, type) and issubclass(function, Component)):
        return inspect.signature(function)
    signature = inspect.signature(function.__init__)
    return signature.replace(parameters=list(signature.parameters.values())[1:])


def scalar_defaults(kind: type[Component]) -> dict[str, Any]:
    """The constructor's defaults that are flags, numbers or text."""
    defaults = {name: each.default for name, each in signature_of(kind).parameters.items()}
    return {name: x for name, x in defaults.items() if isinstance(x, bool | int | float | str)}


def arguments_of(component: Component) -> dict[str, Any]:
    """The arguments that its constructor was given, by name."""
    args, kwargs = component._call
    return signature_of(type(component)).bind(*args, **kwargs).arguments


def replace_argument(component: Component, old: Any, new: Any) -> None:
    """Remember `new` as the constructor's argument wherever the object `old` was given."""
    args, kwargs = component._call
    args = tuple(new if value is old else value for value in args)
    component._call = args, {name: new if value is old else value for name, value in kwargs.items()}


def saved_call(component: Component) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Its key in `SAVED_CLASSES`, its `arguments`, and any further keywords for `built`."""
    # Scalar defaults are saved too, so that a later change of default cannot alter a fit.
    arguments = scalar_defaults(type(component)) | arguments_of(component)
    further = {"defaults": component._defaults_version, "choices": component._choices}
    return component._saved_name(), arguments, {name: x for name, x in further.items() if x}


def built(
    kind: type[C],
    arguments: dict[str, Any],
    defaults: int | None = None,
    choices: dict[str, Any] | None = None,
) -> C:
    """A component from its arguments by name, under the `defaults` of a version or today's."""
    call = signature_of(kind).bind_partial()
    call.arguments.update(arguments)
    with assigned(DEFAULTS_VERSION, defaults):
        component = kind.__new__(kind, *call.args, **call.kwargs)
        vars(component)["_choices"] = choices
        kind.__init__(component, *call.args, **call.kwargs)
    return component


def rebuilt(component: C, edit: Callable[[dict[str, Any]], None]) -> C:
    """A new component from the same constructor call, after `edit` has changed its arguments."""
    arguments = arguments_of(component)
    edit(arguments)
    return built(type(component), arguments, component._defaults_version)


def keep_indices(module: nn.Module, panel: Any, *names: str) -> None:
    """Give a module some of a panel's index arrays as buffers, which a saved fit need not hold."""
    for name in names:
        indices = torch.from_numpy(getattr(panel, name).copy())
        module.register_buffer(name, indices, persistent=False)


class Scratch(dict[str, Any]):
    """A module's cache of results. Copies and pickles of the module start with an empty one."""

    def __reduce__(self) -> Any:
        return Scratch, ()

    def keep(self, name: str, key: Any, compute: Callable[[], T]) -> T:
        """The result that is cached under `name`, computed afresh if `key` has changed."""
        kept = self.get(name)
        if kept is None or kept[0] != key:
            with ordinary_tensors():
                kept = self[name] = key, compute()
        return kept[1]


def shared_paths(module: nn.Module) -> dict[str, str]:
    """For submodules and weights that appear more than once, map each later path to the first."""
    modules = module.named_modules(remove_duplicate=False)
    found = [*modules, *module.named_parameters(remove_duplicate=False)]
    first = {id(each): path for path, each in reversed(found)}
    return {path: first[id(each)] for path, each in found if first[id(each)] != path}


def share_paths(module: nn.Module, paths: dict[str, str]) -> None:
    """Restore the sharing that `shared_paths` found, after the parts were rebuilt one by one."""
    for path, first in paths.items():
        (owner, _, name), (source, _, original) = path.rpartition("."), first.rpartition(".")
        setattr(module.get_submodule(owner), name, getattr(module.get_submodule(source), original))


def _snapshot(value: Any) -> Any:
    """A copy that later edits to the caller's list or table do not reach."""
    if isinstance(value, Iterator):
        raise TypeError("Pass a list rather than an iterator, which could be read only once.")
    if isinstance(value, type({}.keys()) | type({}.values())):
        return list(value)
    if hasattr(value, "_is_argument"):
        value._is_argument = True
    return copy_of(with_pandas(value))


def copy_of(value: T) -> T:
    """A deep copy that shares the saved constructor arguments, which are large and never change."""
    modules = value.modules() if isinstance(value, nn.Module) else ()
    calls = (each._call for each in modules if isinstance(each, Component))
    return copy.deepcopy(value, {id(call): call for call in calls})
