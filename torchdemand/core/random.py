"""Random numbers from generators that belong to one thread, which `runtime.seeded` sets up.

All threads share torch's default generators, so seeded work leaves them alone. The engines draw
through the functions here. Code that cannot be handed a generator, such as a distribution's
`sample`, runs inside `redirected`. Outside `seeded`, both use torch's default generators.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import DispatchKey, Tag, Tensor
from torch.utils import _python_dispatch as modes

CPU = torch.device("cpu")
# Other types of device go on drawing from their default generator.
_WITH_GENERATORS = ("cpu", "cuda")
State = tuple[Tensor, Tensor | None]


class _Thread(threading.local):
    def __init__(self) -> None:
        self.generators: dict[torch.device, torch.Generator] = {}
        self.is_redirected = False


_THREAD = _Thread()


def generator(device: torch.device) -> torch.Generator | None:
    """The `generator` argument for a draw on this device."""
    # A redirected draw gets its generator later, so that a recorded step does not hold one.
    return None if _THREAD.is_redirected else _find(_THREAD.generators, device)


def rand(*shape: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    return torch.rand(*shape, device=device, dtype=dtype, **_given(device))


def randn(*shape: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    return torch.randn(*shape, device=device, dtype=dtype, **_given(device))


def randint(high: int, shape: Any, device: torch.device) -> Tensor:
    return torch.randint(high, shape, device=device, **_given(device))


def randperm(count: int, device: torch.device) -> Tensor:
    return torch.randperm(count, device=device, **_given(device))


def rand_like(x: Tensor) -> Tensor:
    own = generator(x.device)
    return torch.rand_like(x) if own is None else torch.empty_like(x).uniform_(generator=own)


def randn_like(x: Tensor) -> Tensor:
    own = generator(x.device)
    return torch.randn_like(x) if own is None else torch.empty_like(x).normal_(generator=own)


def standard_gamma(shape: Tensor) -> Tensor:
    return torch._standard_gamma(shape, generator(shape.device))


def get_state(device: torch.device) -> State:
    """The states of the generators that this thread uses for the CPU and for `device`."""
    return _state_of(CPU), None if device.type == "cpu" else _state_of(device)


def set_state(state: State, device: torch.device) -> None:
    for each, value in zip((CPU, device), state, strict=True):
        if value is not None:
            _set_state_of(each, value)


@contextmanager
def own_generators(seed: int, device: torch.device) -> Iterator[None]:
    """Give this thread new generators, which draw what torch's own would after `manual_seed`."""
    devices = [each for each in (CPU, device) if each.type in _WITH_GENERATORS]
    with ExitStack() as stack:
        new = {_indexed(x): torch.Generator(_indexed(x)).manual_seed(seed) for x in devices}
        stack.enter_context(_setting("generators", _THREAD.generators | new))
        if device not in devices:
            backend = torch.get_device_module(device)
            stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            with backend.device(device):
                backend.manual_seed(seed)
        yield


@contextmanager
def redirected(wanted: bool = True) -> Iterator[None]:
    """Send every draw that names no generator to this thread's. It slows all of torch's calls."""
    wanted = wanted and bool(_THREAD.generators)
    with ExitStack() as stack:
        if wanted and not _THREAD.is_redirected:
            stack.enter_context(_Redirection())
        elif not wanted and isinstance(modes._get_current_dispatch_mode(), _Redirection):
            stack.enter_context(modes._pop_mode_temporarily())
        stack.enter_context(_setting("is_redirected", wanted))
        yield


@contextmanager
def shared() -> Iterator[None]:
    """Draw this thread's numbers from torch's default generators, where other threads can too.

    This is for code that saves, restores or seeds those generators itself.
    """
    with _lent(_THREAD.generators), _setting("generators", {}):
        yield


class _Redirection(modes.TorchDispatchMode):
    supports_higher_order_operators = True

    def __init__(self) -> None:
        super().__init__()
        self.thread = vars(_THREAD)  # on a GPU, another thread makes the backward pass

    @classmethod
    def is_infra_mode(cls) -> bool:
        return True  # `torch.compile` leaves code uncompiled under any other mode

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # it would import the compiler, which takes as long as a small fit

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        is_random = Tag.nondeterministic_seeded in getattr(operator, "tags", ())
        if not (is_random and self.thread["is_redirected"]):
            return operator(*args, **kwargs)
        tensors = (x for x in (*args, *kwargs.values()) if isinstance(x, Tensor))
        device = kwargs.get("device") or next((x.device for x in tensors), CPU)
        if (own := _find(self.thread["generators"], device)) is None:
            return operator(*args, **kwargs)
        names = [each.name for each in operator._schema.arguments]
        if "generator" in names:
            if "generator" not in names[: len(args)] and kwargs.get("generator") is None:
                kwargs = kwargs | {"generator": own}
            return operator(*args, **kwargs)
        if device.type == "cpu" or not operator.has_kernel_for_dispatch_key(DispatchKey.CUDA):
            # Such as `rand_like`, which torch builds from operators that do take a generator.
            key = DispatchKey.CPU if device.type == "cpu" else DispatchKey.CUDA
            with self:
                return operator.redispatch(torch.DispatchKeySet(key), *args, **kwargs)
        with _lent({device: own}):  # CUDA's fused dropout knows only the default generator
            return operator(*args, **kwargs)


@contextmanager
def _lent(generators: dict[torch.device, torch.Generator]) -> Iterator[None]:
    """Within the block, torch's default generators stand in for these."""
    before = {device: _default_state(device) for device in generators}
    for device, own in generators.items():
        _set_default_state(device, own.get_state())
    try:
        yield
    finally:
        for device, own in generators.items():
            own.set_state(_default_state(device))
            _set_default_state(device, before[device])


@contextmanager
def _setting(name: str, value: Any) -> Iterator[None]:
    before = getattr(_THREAD, name)
    setattr(_THREAD, name, value)
    try:
        yield
    finally:
        setattr(_THREAD, name, before)


def _given(device: torch.device) -> dict[str, Any]:
    """`generator=None` would choose another overload, which a recording does not know."""
    return {} if (own := generator(device)) is None else {"generator": own}


def _find(generators: dict[torch.device, Any], device: torch.device) -> torch.Generator | None:
    return generators.get(device) or generators.get(_indexed(device))


def _indexed(device: torch.device) -> torch.device:
    """The device as its tensors name it."""
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", torch.cuda.current_device())
    return CPU if device.type == "cpu" else device


def _state_of(device: torch.device) -> Tensor:
    own = _find(_THREAD.generators, device)
    return _default_state(device) if own is None else own.get_state()


def _set_state_of(device: torch.device, state: Tensor) -> None:
    if (own := _find(_THREAD.generators, device)) is None:
        _set_default_state(device, state)
    else:
        own.set_state(state)


def _default_state(device: torch.device) -> Tensor:
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)


def _set_default_state(device: torch.device, state: Tensor) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)
