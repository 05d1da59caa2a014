"""Whether a part still does what its base class does, as a shortcut around it must know."""

from typing import Any


def overrides(part: Any, base: type, *hooks: str) -> bool:
    """Whether any of these methods of `part` is not that of `base`, or `part` is no `base` at all.

    A fast path names the hooks that it does not call, and steps aside if one has changed. What
    wraps a module's call, such as a forward hook, counts as a change of `forward`.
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
