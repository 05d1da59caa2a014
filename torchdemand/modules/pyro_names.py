"""Site names that Pyro's autoguides can store.

Most autoguides keep the site "media.adstock.decay" as an attribute of an attribute "media", which
then cannot hold the site "media" too. Nor can they keep a site "model" or "type".
"""

import codecs
import sys
from types import FrameType
from typing import Any

from pyro.infer.autoguide import AutoContinuous, AutoDelta, AutoGuide, AutoGuideList
from pyro.infer.autoguide.effect import AutoMessenger
from pyro.nn import PyroModule
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger


class _Alias(str):
    """Hashes, compares, prints and pickles as a site's name, but spells another attribute path."""

    name: str

    def __new__(cls, name: str) -> "_Alias":
        alias = super().__new__(cls, f"{name.replace('.', '_.')}_.value")
        alias.name = name
        return alias

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str) and self.name == str(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return repr(self.name)

    def __format__(self, spec: str) -> str:
        return format(self.name, spec)

    def __reduce_ex__(self, _: Any) -> Any:
        # `torch.load` refuses a call of `str`, and this one gives a plain string too.
        return codecs.encode, (codecs.encode(self.name, "rot13"), "rot13")

    def __deepcopy__(self, _: Any) -> "_Alias":
        return self  # a copied guide needs the same path


def storing_guide() -> Any:
    """The autoguide that is running the model to store its sites as attributes, if any."""
    for handler in _PYRO_STACK:
        if isinstance(handler, AutoMessenger):
            return handler
    # The other guides run the model once, and leave no handler that leads back to them.
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_name != "_setup_prototype":
        frame = frame.f_back
    guide = None if frame is None else frame.f_locals.get("self")
    stores = isinstance(guide, AutoGuide) and not isinstance(guide, AutoContinuous | AutoGuideList)
    return guide if stores else None


def site_name(name: str, guide: Any) -> str:
    """`name`, or its alias where the `storing_guide` could not store it beside the sites so far."""
    if guide is None:
        return name
    parts, plain = name.split("."), PyroModule()
    is_taken = any(hasattr(plain, part) for part in parts)
    if isinstance(guide, AutoDelta):  # which stores sites on itself, and sets `plates` later
        own = {*vars(guide), *dir(type(guide)), "plates"}
        is_taken |= parts[0] in own
    trace = next(x.trace for x in reversed(_PYRO_STACK) if isinstance(x, TraceMessenger))
    others = (other for other, _ in trace.iter_stochastic_nodes() if type(other) is str)
    nests = any(name.startswith(f"{other}.") or other.startswith(f"{name}.") for other in others)
    return _Alias(name) if is_taken or nests else name
