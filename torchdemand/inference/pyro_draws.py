"""Making Pyro's engines draw from this thread's generators."""

from typing import Any

from pyro.distributions import Delta
from pyro.poutine.messenger import Messenger

from torchdemand.core import random


class RedirectedSites(Messenger):
    """Redirects only the draws of `pyro.sample`, so that the density runs at full speed.

    It must be the outermost handler. Sites inside `poutine.block` do not reach it.
    """

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and not isinstance(msg["fn"], Delta):
            with random.redirected():
                msg["value"] = msg["fn"](*msg["args"], **msg["kwargs"])
