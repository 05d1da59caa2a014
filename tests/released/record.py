"""Record a release's public interface: `PYTHONPATH=CHECKOUT python record.py NAME.jsonl`.

Run it once for each release. An earlier release's file never changes.
"""

import importlib
import inspect
import json
import re
import sys
from collections import defaultdict
from pathlib import Path

import click
import torch

PACKAGES = ["analysis", "data", "inference", "models", "modules"]
PACKAGES += ["penalties", "priors", "report", "simulate", "testing"]
HOMES = ["torchdemand", *(f"torchdemand.{name}" for name in PACKAGES)]
SPECIAL = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}

# By (owner, member): a callable's parameters, spelt as in a `def`, or else a word for its kind.
Interface = dict[tuple[str, str], tuple[str, ...] | str]


def interface() -> Interface:
    """That of whichever torchdemand is importable."""
    found: Interface = {}
    classes = {"nn.Module": torch.nn.Module, "ValueError": ValueError, "Warning": Warning}
    for home in map(importlib.import_module, HOMES):
        prefix = home.__name__.replace("torchdemand", "td")
        for name in home.__all__:
            value = getattr(home, name)
            found[prefix, name] = describe(value)
            if inspect.isclass(value):
                classes[f"{prefix}.{name}"] = value
    for owner, kind in classes.items():
        if owner.startswith("td."):
            found |= {(owner, name): each for name, each in _members(kind).items()}
            bases = (name for name, base in classes.items() if base in kind.__mro__[1:])
            found |= {(owner, f"derives from {name}"): "base" for name in bases}
    return found | _command_line()


def describe(value: object, bound: bool = False) -> tuple[str, ...] | str:
    if inspect.isclass(value):
        if value.__init__ in (object.__init__, torch.nn.Module.__init__):
            return ()  # these refuse the arguments that their signatures show
        return describe(value.__init__, bound=True)  # `__new__` may take anything
    if not inspect.isroutine(value):
        return "attribute"
    signature = inspect.signature(value)
    spelt, previous = [], None
    for each in list(signature.parameters.values())[bound:]:
        if previous is each.POSITIONAL_ONLY and each.kind is not previous:
            spelt.append("/")
        if each.kind is each.KEYWORD_ONLY and previous not in (each.kind, each.VAR_POSITIONAL):
            spelt.append("*")
        spelt.append(re.sub(" at 0x[0-9a-fA-F]+", "", str(each.replace(annotation=each.empty))))
        previous = each.kind
    return (*spelt, "/") if previous is inspect.Parameter.POSITIONAL_ONLY else tuple(spelt)


def _members(kind: type) -> dict[str, tuple[str, ...] | str]:
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.partition(".")[0] not in ("torchdemand", "collections"):
            continue
        # Annotations cover the fields of a dataclass.
        for name, raw in (dict.fromkeys(inspect.get_annotations(base)) | vars(base)).items():
            if name.startswith("_") and name not in SPECIAL:
                continue
            method = inspect.isfunction(raw) or isinstance(raw, classmethod | staticmethod)
            value = getattr(base, name) if method else None
            found[name] = describe(value, bound=inspect.isfunction(raw))
    return found


def _command_line() -> Interface:
    """A command is as a function: its arguments are positional, and its flags are keywords."""
    group = importlib.import_module("torchdemand.cli").main.__globals__["commands"]
    found: Interface = {}
    for name, command in ({"(main)": group} | group.commands).items():
        arguments, flags = [], []
        for param in command.params:
            about = param.to_info_dict()
            default = "" if param.required else f"={about['default']!r}"
            if isinstance(param, click.Argument):
                arguments.append(param.name + default)
                continue
            for flag in (*param.opts, *param.secondary_opts):
                flags.append(flag + default)
                facts = [f"takes {0 if param.is_flag else param.nargs} values"]
                facts += ["repeats"] * param.multiple
                facts += [f"accepts {choice}" for choice in about["type"].get("choices", ())]
                found |= {(f"command.{name}", f"{flag} {fact}"): "flag" for fact in facts}
        found["command", name] = (*arguments, "/", "*", *flags)
    return found


def write(found: Interface, path: Path) -> None:
    """A line for each member, with all the owners that have it in the same form."""
    owners = defaultdict(list)
    for (owner, member), form in sorted(found.items()):
        owners[member, form].append(owner)
    lines = (json.dumps([*key, " ".join(each)]) + "\n" for key, each in owners.items())
    path.write_text("".join(lines))


def read(path: Path) -> Interface:
    return {
        (owner, member): form if isinstance(form, str) else tuple(form)
        for member, form, owners in map(json.loads, path.read_text().splitlines())
        for owner in owners.split()
    }


if __name__ == "__main__":
    write(interface(), Path(sys.argv[1]))
