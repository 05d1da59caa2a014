"""Whether an object overrides methods of its base class, which a fast path must not bypass."""

from typing import Any


def overrides(part: Any, base: type, *hooks: str) -> bool:
    """Whether any of these methods of `part` is not that of `base`, or `part` is no `base` at all.

    A fast path names the hooks that it does not call, and is not used if one is overridden.
    Anything that wraps a module's call, such as a forward hook, counts as overriding `forward`.
    """
    if not isinstance(part, base):
        return True
    if "forward" in hooks:
        if getattr(part, "_forward_hooks", None) or getattr(part, "_forward_pre_hooks", None):
            return True
        hooks = (*hooks, "__call__")
    own = getattr(part, "__dict__", {})
    return any(
        name in own or getattr(type(part), name) is not getattr(base, name) for name in hooks
    )
