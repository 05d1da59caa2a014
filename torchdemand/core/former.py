"""The defaults of earlier format versions, which their saved fits are still built with.

A saved fit holds the arguments of a user's own class, but not those which that class leaves out
when it calls a built-in one.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torchdemand.core.runtime import ThreadValue

F = TypeVar("F", bound=Callable[..., None])

#: The format version whose defaults constructors take, or None for today's.
DEFAULTS_VERSION = ThreadValue(None)


def formerly(until: int = 1, /, **defaults: Any) -> Callable[[F], F]:
    """Mark a constructor whose keyword-only arguments had these defaults up to a version.

    With several marks, the earliest version's goes on top.
    """

    def mark(constructor: F) -> F:
        @functools.wraps(constructor)
        def construct(*args: Any, **kwargs: Any) -> None:
            applies = (DEFAULTS_VERSION.get() or until + 1) <= until
            constructor(*args, **(defaults | kwargs if applies else kwargs))

        vars(construct)["marks"] = [*getattr(constructor, "marks", []), (until, defaults)]
        return cast(F, construct)

    return mark


def former_defaults(kind: type, version: int) -> dict[str, Any]:
    """The defaults that a class had in this version, where today's differ."""
    marks = getattr(kind.__init__, "marks", [])  # type: ignore[misc]
    return {name: x for until, each in marks if version <= until for name, x in each.items()}
