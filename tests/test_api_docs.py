"""Every public name, argument and field is documented, and stands on a page of the manual."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
import torch

import torchdemand as td

PAGES = Path(__file__).parents[1] / "docs" / "api"
PACKAGES = [td, *filter(inspect.ismodule, (getattr(td, name) for name in td.__all__))]
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
# The same classes as torchdemand.Model and torchdemand.Param, so the pages only mention them.
ALIASES = {"torchdemand.modules.Model", "torchdemand.modules.Param"}


def entries(docstring, section):
    """The names that have some text in a Google-style section."""
    found = re.search(rf"^{section}:\n((?: {{4}}.*\n?)+)", inspect.cleandoc(docstring), re.M)
    return set(re.findall(r"^ {4}\**(\w+): \S", found[1], re.M)) if found else set()


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"}


def mismatches(documented, needed, allowed):
    return [f"no entry for {name}" for name in sorted(needed - documented)] + [
        f"an entry for {name}, which does not exist" for name in sorted(documented - allowed)
    ]


def is_ours(kind):
    return kind.__module__.partition(".")[0] in ("torchdemand", __name__.partition(".")[0])


def function_faults(function):
    if not function.__doc__:
        return ["no docstring"]
    return mismatches(entries(function.__doc__, "Args"), *[arguments(function)] * 2)


def constructor_faults(kind):
    # A dataclass without a docstring is given its signature as one.
    if not kind.__doc__ or kind.__doc__.startswith(f"{kind.__name__}("):
        return ["no docstring"]
    if dataclasses.is_dataclass(kind) or issubclass(kind, tuple):
        fields = {name for name in arguments(kind) if not name.startswith("_")}
        return mismatches(entries(kind.__doc__, "Attributes"), fields, fields)
    taken = arguments(kind.__init__) if is_ours(owner_of(kind, "__init__")) else set()
    return mismatches(entries(kind.__doc__, "Args"), taken, taken)


def owner_of(kind, name):
    return next(base for base in kind.__mro__ if name in vars(base))


def method_faults(kind, name):
    """An override inherits the docstring and the entries of the hook that it replaces."""
    bases = [base for base in kind.__mro__ if name in vars(base)]
    versions = [getattr(base, name) for base in bases if is_ours(base)]
    docstrings = [each.__doc__ for each in versions if each.__doc__]
    if not docstrings:
        # Torch and Pyro document their own hooks, but cannot say what a `forward` computes.
        return ["no docstring"] if is_ours(bases[-1]) or name == "forward" else []
    taken = arguments(versions[0]) if callable(versions[0]) else set()
    own = entries(versions[0].__doc__ or "", "Args")
    inherited = set().union(*(entries(each, "Args") for each in docstrings)) & taken
    return mismatches(own | inherited, taken, taken)


def methods(kind):
    return {
        name
        for base in filter(is_ours, kind.__mro__)
        for name, member in vars(base).items()
        if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property))
    }


def faults(name, value):
    if not inspect.isclass(value):
        return [f"{name}: {fault}" for fault in function_faults(value)]
    return [f"{name}: {fault}" for fault in constructor_faults(value)] + [
        f"{name}.{method}: {fault}"
        for method in sorted(methods(value))
        for fault in method_faults(value, method)
    ]


def test_every_public_name_and_argument_is_documented():
    found = [fault for name, x in PUBLIC.items() if callable(x) for fault in faults(name, x)]
    assert not found, "\n".join(found)


def test_every_public_name_is_on_one_api_page():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES.glob("*.md"))
    # A function that shares its name with its file is found by a longer path, under a heading.
    blocks = re.findall(r"^::: (\S+)(?:\n .*heading: ([\w.]+))?", text, re.M)
    shown = [heading or path for path, heading in blocks]
    assert sorted(shown) == sorted(PUBLIC.keys() - ALIASES)
    assert [alias for alias in ALIASES if f"`{alias}`" not in text] == []


class Careless(torch.nn.Module):
    """A part.

    Args:
        size: how many.
        gone: an argument that was removed.
    """

    def __init__(self, size, colour):
        super().__init__()

    def forward(self, x):
        return x

    def hook(self, data):
        """A hook.

        Args:
            data: its tensors.
        """


@dataclasses.dataclass
class Bare:
    table: int


@dataclasses.dataclass
class Partial:
    """A result.

    Attributes:
        table: its rows.
    """

    table: int
    notes: str


class Override(Careless):
    def hook(self, data, extra=None):
        pass


@pytest.mark.parametrize(
    ("value", "fault"),
    [
        (lambda x: x, "x: no docstring"),
        (Careless, "x: no entry for colour"),
        (Careless, "x: an entry for gone, which does not exist"),
        (Careless, "x.forward: no docstring"),
        (Bare, "x: no docstring"),
        (Partial, "x: no entry for notes"),
        (Override, "x: no docstring"),
        (Override, "x.hook: no entry for extra"),
    ],
)
def test_each_kind_of_omission_is_found(value, fault):
    assert fault in faults("x", value)
