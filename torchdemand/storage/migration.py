"""Bringing the manifest of an earlier format version up to date."""

from typing import Any

from torchdemand.core.component import Component


def from_version_1(value: Any) -> Any:
    """Write in the defaults that have changed since. A user's class is built under them."""
    if isinstance(value, list):
        return [from_version_1(each) for each in value]
    if not isinstance(value, dict):
        return value
    value = {key: from_version_1(each) for key, each in value.items()}
    if value.get("kind") != "component":
        return value
    if ":" in value["class"]:
        return value | {"first_defaults": True}
    former = getattr(Component._registry[value["class"]].__init__, "former_defaults", {})
    return value | {"arguments": former | value["arguments"]}
