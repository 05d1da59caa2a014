"""Refusing work that cannot fit in memory, before any of it is allocated."""

import math
import os
from pathlib import Path

import torch

from torchdemand.errors import DataError

_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def capacity(device: torch.device) -> float:
    """The bytes that this process could use at most, or infinity if that is unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return math.inf
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [physical, resource.getrlimit(resource.RLIMIT_AS)[0]]
    if _CGROUP_LIMIT.is_file() and (text := _CGROUP_LIMIT.read_text("utf-8").strip()).isdigit():
        limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


def require_memory(size: float, what: str, remedy: str, device: torch.device | str = "cpu") -> None:
    available = capacity(torch.device(device))
    if size > available:
        raise DataError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and there is "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )
