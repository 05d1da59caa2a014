"""The defaults of the first format version, which its saved fits are still built with.

A saved fit holds the arguments of a user's own class, but not those which that class leaves out
when it calls a built-in one.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torchdemand.core.runtime import ThreadValue

F = TypeVar("F", bound=Callable[..., None])

#: While it is true, constructors take the defaults that `formerly` gives them.
FIRST_DEFAULTS = ThreadValue(False)


def formerly(**defaults: Any) -> Callable[[F], F]:
    """Mark a constructor whose keyword-only arguments had these defaults in the first version."""

    def mark(constructor: F) -> F:
        @functools.wraps(constructor)
        def construct(*args: Any, **kwargs: Any) -> None:
            constructor(*args, **(defaults | kwargs if FIRST_DEFAULTS.get() else kwargs))

        vars(construct)["former_defaults"] = defaults
        return cast(F, construct)

    return mark
