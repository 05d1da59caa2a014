"""Updating a manifest that an earlier release wrote."""

from typing import Any

from torchdemand.core.component import SAVED_CLASSES, scalar_defaults
from torchdemand.core.former import former_defaults


def migrated(value: Any, version: int) -> Any:
    """Add to each component the former values of any defaults that have changed since `version`.

    A user's class has no record of former defaults, so it is only marked to be built under its
    version's defaults.
    """
    if isinstance(value, list):
        return [migrated(each, version) for each in value]
    if not isinstance(value, dict):
        return value
    value = {key: migrated(each, version) for key, each in value.items()}
    if value.get("kind") != "component":
        return value
    if value.pop("first_defaults", False):  # how version 2 marked what it had from version 1
        value["defaults"] = 1
    if ":" in value["class"]:  # only a user's class is saved with its module
        return {"defaults": version} | value
    kind = SAVED_CLASSES[value["class"]]
    # Saving writes every scalar default, so an absent scalar argument is newer than the fit.
    former = {
        name: x for name, x in former_defaults(kind, 1).items() if name in scalar_defaults(kind)
    }
    former |= former_defaults(kind, version)
    return value | {"arguments": former | value["arguments"]}
