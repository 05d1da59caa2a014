"""A Griffe extension that shows signatures as a caller meets them.

Constants and type aliases that only the package's own files can name give way to what they stand
for: `level=LEVEL` becomes `level=0.9`.
"""

import dataclasses
import re
from typing import Any

import griffe

# Users get these from a function, so their constructors' arguments would only be in the way.
_MADE_FOR_THE_USER = {"Fit", "Fits", "ProductTree"}
_ARGS = re.compile(r"^Args:\n(?: {4}.*\n?)+", re.M)


class PlainSignatures(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        _simplify(pkg, pkg)


def _simplify(owner: griffe.Object, package: griffe.Module) -> None:
    if isinstance(owner, griffe.Function):
        for parameter in owner.parameters:
            parameter.annotation = _spelt_out(parameter.annotation, package)
            parameter.default = _spelt_out(parameter.default, package)
    if owner.is_class and owner.name in _MADE_FOR_THE_USER:
        owner.docstring.value = _ARGS.sub("", owner.docstring.value)
        owner.members.pop("__init__")
    for member in owner.members.values():
        if not member.is_alias:
            _simplify(member, package)


def _spelt_out(expression: Any, package: griffe.Module) -> Any:
    if isinstance(expression, list | tuple):
        return [_spelt_out(each, package) for each in expression]
    if isinstance(expression, griffe.ExprName):
        return _meaning(expression, package)
    if isinstance(expression, griffe.ExprBinOp | griffe.ExprSubscript | griffe.ExprTuple):
        parts = {
            field.name: _spelt_out(getattr(expression, field.name), package)
            for field in dataclasses.fields(expression)
        }
        return dataclasses.replace(expression, **parts)
    return expression


def _meaning(name: griffe.ExprName, package: griffe.Module) -> Any:
    if name.name == "Fitted":  # the protocol by which analyses know a fit without importing it
        return griffe.ExprName("Fit", package["fitting"])
    top, _, path = name.canonical_path.partition(".")
    if top == package.name and package[path].is_attribute:
        return _spelt_out(package[path].value, package)
    return name
