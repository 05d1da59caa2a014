"""Updating a manifest that an earlier release wrote."""

from typing import Any

from torchdemand.core.component import SAVED_CLASSES, scalar_defaults


def migrated(value: Any, version: int) -> Any:
    """Add to each component the former values of any defaults that have changed since `version`.

    A user's class has no record of former defaults, so one from version 1 is only marked to be
    built under that version's defaults.
    """
    if isinstance(value, list):
        return [migrated(each, version) for each in value]
    if not isinstance(value, dict):
        return value
    value = {key: migrated(each, version) for key, each in value.items()}
    if value.get("kind") != "component":
        return value
    if ":" in value["class"]:  # only a user's class is saved with its module
        return value | {"first_defaults": True} if version == 1 else value
    kind = SAVED_CLASSES[value["class"]]
    former = getattr(kind.__init__, "former_defaults", {})
    if version > 1 and former:
        # Saving writes every scalar default, so an absent scalar argument is newer than the fit.
        former = {name: x for name, x in former.items() if name in scalar_defaults(kind)}
    return value | {"arguments": former | value["arguments"]}
