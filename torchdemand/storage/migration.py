"""Bringing an earlier manifest up to date."""

import inspect
from typing import Any

from torchdemand.core.component import Component


def migrated(value: Any, version: int) -> Any:
    """Write in the defaults that have changed since. A user's class is built under version 1's."""
    if isinstance(value, list):
        return [migrated(each, version) for each in value]
    if not isinstance(value, dict):
        return value
    value = {key: migrated(each, version) for key, each in value.items()}
    if value.get("kind") != "component":
        return value
    if ":" in value["class"]:
        return value | {"first_defaults": True} if version == 1 else value
    constructor = Component._registry[value["class"]].__init__
    former = getattr(constructor, "former_defaults", {})
    if version > 1 and former:
        # Saving writes every plain default, so a plain one that is absent is newer than the fit.
        parameters = inspect.signature(constructor).parameters
        plain = {
            k for k, x in parameters.items() if isinstance(x.default, bool | int | float | str)
        }
        former = {name: x for name, x in former.items() if name in plain}
    return value | {"arguments": former | value["arguments"]}
