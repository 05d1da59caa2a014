"""Record what can be read on a release's public classes, and on the objects in its ready models.

`PYTHONPATH=CHECKOUT python record_attributes.py COMMIT.attributes.json`. The record of the
interface cannot tell a class's own value from an annotation or a property, and this one can.
"""

import importlib
import inspect
import sys
import warnings
from pathlib import Path

import torch

if __package__:
    from .record import HOMES
    from .record_tables import CASES, write
else:
    from record import HOMES
    from record_tables import CASES, write


def public_classes():
    modules = map(importlib.import_module, HOMES)
    values = (getattr(module, name) for module in modules for name in module.__all__)
    return {value.__name__: value for value in values if inspect.isclass(value)}


def class_values():
    """For each public class, its attributes that hold a plain value, with that value's repr."""
    found = {}
    for owner, kind in public_classes().items():
        ours = [base for base in kind.__mro__ if base.__module__.startswith("torchdemand")]
        names = sorted({name for base in ours for name in vars(base) if not name.startswith("_")})
        values = {name: getattr(kind, name, ...) for name in names}
        plain = bool | int | float | str | tuple | None
        found[owner] = {name: repr(x) for name, x in values.items() if isinstance(x, plain)}
    return found


def instance_attributes():
    """For each public class in the ready models, the public attributes that its objects have."""
    classes, found = set(public_classes().values()), {}
    for build in CASES.values():
        model, panel = build()
        for each in (each for each in (panel, *model.modules()) if type(each) in classes):
            names = set(dir(each)) - set(dir(torch.nn.Module()))
            found.setdefault(type(each).__name__, set()).update(x for x in names if x[0] != "_")
    return {owner: sorted(names) for owner, names in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    recorded = {f"class {owner}": values for owner, values in class_values().items() if values}
    recorded |= {f"object {owner}": names for owner, names in instance_attributes().items()}
    write(recorded, Path(sys.argv[1]))
