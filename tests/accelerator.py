"""A simulated accelerator, so that device tests run without a GPU.

Its tensors are ordinary ones on torch's spare device type, and their memory is the CPU's. Each
operator checks its arguments' devices as CUDA does, then runs the CPU's kernel. The device has a
random generator of its own, and its recurrent layers refuse the derivatives that cuDNN's do. CUDA's
rounding, order of summation and asynchrony are not simulated.
"""

import functools
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from unittest import mock

import torch
from torch import Tag, Tensor
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

aten = torch.ops.aten
NAME = "simulated"
CPU = torch.device("cpu")
_CPU_KERNEL = torch.DispatchKeySet(torch.DispatchKey.CPU)
_SET = aten.set_.source_Storage_storage_offset._handle.redispatch_boxed

_INDEXING = {"index", "index_put", "_index_put_impl"}
_FILLING = {"fill", "masked_fill", "index_fill", "index_put", "_index_put_impl"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
# These may get a number where their overload takes a tensor, and must choose another.
_UNWRAPPED = {"remainder", "fmod", "xlogy", "special_xlog1py", "copysign", "pow"}
_UNWRAPPED |= {"bitwise_and", "bitwise_or", "bitwise_xor"}
# torch builds these from other operators, which is slow or needs an allocator.
_WHOLE = {"_to_copy", "copy", "clone", "convolution", "convolution_backward"}


@contextmanager
def simulated():
    """The simulated device. Outside the block it is unavailable, and has no operators."""
    backend = _backend()
    with ExitStack() as stack:
        library = stack.enter_context(torch.library._scoped_library("aten", "IMPL"))
        for operator in _operators():
            library.impl(operator, _kernel(operator, backend.generator), "PrivateUse1")
        for name in ("rnn_tanh", "rnn_relu", "gru", "lstm"):
            for operator in (getattr(aten, name).input, getattr(aten, name).data):
                kernel = functools.partial(_recurrent, operator)
                for key in ("AutogradPrivateUse1", "PrivateUse1"):
                    library.impl(operator, kernel, key)
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        stack.enter_context(mock.patch.object(backend, "active", True))
        # Python cannot give the device an allocator, which `deepcopy` and `torch.load` would call.
        stack.enter_context(mock.patch.object(torch.UntypedStorage, "clone", _clone_storage))
        readers = [(0, lambda _: None, _load_storage), *torch.serialization._package_registry]
        stack.enter_context(mock.patch.object(torch.serialization, "_package_registry", readers))
        yield backend.only


class Usage(TorchDispatchMode):
    """Counts, by operator, what a block asks of an accelerator, real or simulated.

    `calls` leaves out views, which launch nothing. `reads` are the calls that make the host wait:
    those that return a number, copy to the CPU, or find their result's shape from the data.
    `uploads` bring an array from the host's memory, for which CUDA waits too.

        with Usage() as usage:
            ...
        assert usage.reads.total() == 0, usage.reads
    """

    def __init__(self):
        super().__init__()
        self.calls, self.reads, self.uploads = Counter(), Counter(), Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        given = any(not x.is_cpu for x in _tensors(args))
        view = operator.is_view or operator is aten._unsafe_view.default
        if not view and (given or any(not x.is_cpu for x in _tensors([result]))):
            self.calls[_name(operator)] += 1
            if given and _waits(operator, args, result):
                self.reads[_name(operator)] += 1
            elif any(x.is_cpu and x.ndim for x in _tensors(args)):
                self.uploads[_name(operator)] += 1
        return result


def _waits(operator, args, result):
    if _name(operator) in _INDEXING:
        masked = any(x.dtype == torch.bool and not x.is_cpu for x in _tensors(args[1]))
        # One number assigned under a mask becomes `masked_fill`.
        return masked and not (len(args) > 2 and args[2].is_cpu)
    return (
        Tag.data_dependent_output in operator.tags
        or Tag.dynamic_output_shape in operator.tags
        or _name(operator) == "_linalg_check_errors"
        or any(x.is_cpu for x in _tensors([result]))
    )


class _Backend:
    """What `torch.cuda` is to CUDA."""

    def __init__(self):
        self.active, self.generator = False, torch.Generator()

    def is_available(self):
        return self.active

    def device_count(self):
        return int(self.active)

    def current_device(self):
        return 0

    def device(self, device):
        return nullcontext()

    def manual_seed(self, seed):
        self.generator.manual_seed(seed ^ 0x5EED)  # as on CUDA, the CPU's numbers are not repeated

    manual_seed_all = manual_seed

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)

    def _is_in_bad_fork(self):
        return False


@functools.cache
def _backend():
    """torch cannot undo this. It is left as a CUDA build is on a machine without a GPU."""
    # Autograd gives a thread to each device that exists at its first pass. This one gets none.
    torch.ones((), device=CPU, requires_grad=True).backward()
    backend = _Backend()
    backend_registration._setup_privateuseone_for_python_backend(NAME, backend)
    backend.only = torch.device(NAME, 0)
    return backend


@functools.cache
def _operators():
    found = []
    for full in torch._C._dispatch_get_all_op_names():
        space, _, rest = full.partition("::")
        name, _, overload = rest.partition(".")
        has = functools.partial(torch._C._dispatch_has_kernel_for_dispatch_key, full)
        wanted = has("CPU") or (name.rstrip("_") in _WHOLE and has("CompositeExplicitAutograd"))
        if space == "aten" and wanted and not has("CompositeImplicitAutograd"):
            found.append(getattr(getattr(aten, name), overload or "default"))
    return found


def _kernel(operator, generator):
    name, schema = _name(operator), operator._schema
    if operator.is_view or name == "set":
        # The CPU's kernels for these change only shapes and strides, on any device.
        return functools.partial(operator._handle.redispatch_boxed, _CPU_KERNEL)
    random, writes = Tag.nondeterministic_seeded in operator.tags, schema.is_mutable
    run = operator._op
    if name == "_efficientzerotensor":  # has no memory to share
        run = aten.zeros.default
    elif name in _UNWRAPPED:
        run = operator.overloadpacket

    def kernel(*args, **kwargs):
        with torch._C.DisableTorchFunction():
            stays = (kwargs.get("device") or _backend().only).type == NAME
            if stays and "device" in kwargs:
                kwargs["device"] = CPU
            given = []
            host_args = _to_host(args, given)
            host_kwargs = {key: _to_host(value, given) for key, value in kwargs.items()}
            if name in _PRODUCTS or random or any(host is tensor for host, tensor in given):
                _check(operator, args, kwargs)
            if random:
                with _drawing_from(generator):
                    result = run(*host_args, **host_kwargs)
            else:
                result = run(*host_args, **host_kwargs)
            return _to_device(result, given if writes else ()) if stays else result

    return kernel


def _recurrent(operator, *args):
    """A whole recurrent layer as one kernel, as in cuDNN."""
    named = dict(zip((each.name for each in operator._schema.arguments), args, strict=True))
    _check(operator, [value for name, value in named.items() if name != "batch_sizes"], {})
    training = named["train"] if torch.backends.cudnn.enabled else None
    on_host = tree_map_only(Tensor, lambda x: _ToHost.apply(x, training), args)
    with _drawing_from(_backend().generator):
        results = operator(*on_host)
    return tuple(x.to(_backend().only) for x in results)


class _ToHost(torch.autograd.Function):
    """A copy on the CPU. With `training` true or false, its backward pass has cuDNN's limits."""

    @staticmethod
    def forward(ctx, x, training):
        ctx.source, ctx.training = x.device, training
        return x.to(CPU, copy=True)

    @staticmethod
    def backward(ctx, gradient):
        if ctx.training is False:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return (_Last.apply(gradient) if ctx.training else gradient).to(ctx.source), None


class _Last(torch.autograd.Function):
    """A gradient that cannot be differentiated again."""

    @staticmethod
    def forward(ctx, gradient):
        return gradient.clone()

    @staticmethod
    def backward(ctx, _):
        raise NotImplementedError("the derivative for '_cudnn_rnn_backward' is not implemented")


def _check(operator, args, kwargs):
    """Refuse what CUDA refuses."""
    name = _name(operator)
    if name in ("copy", "_to_copy"):
        return
    if name in _PRODUCTS and not args[0].is_floating_point():
        raise NotImplementedError(f"{name} is not implemented for {args[0].dtype} on {NAME}")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    checked = [args[0], *args[2:]] if name in _INDEXING else args
    strays = [x for x in _tensors([*checked, *kwargs.values()]) if x.device.type != NAME]
    if Tag.pointwise in operator.tags or name in _FILLING:
        # A CPU scalar may be read, but not written.
        written = kwargs.get("out", args[0]) if operator._schema.is_mutable else None
        strays = [x for x in strays if x.ndim or not x.is_cpu or x is written]
    if strays:
        raise RuntimeError(
            "Expected all tensors to be on the same device, but found at least two devices, "
            f"{NAME}:0 and {strays[0].device}, in {operator}"
        )


@contextmanager
def _drawing_from(generator):
    """Not every random operator takes a generator, so lend its state to the CPU's."""
    before = torch.get_rng_state()
    torch.set_rng_state(generator.get_state())
    try:
        yield
    finally:
        generator.set_state(torch.get_rng_state())
        torch.set_rng_state(before)


def _to_host(value, given):
    """CPU tensors on the same memory. `given` gets each, paired with the tensor it stands for."""
    if isinstance(value, Tensor):
        host = value
        if not (value.is_cpu or value.is_meta):
            owner = value.untyped_storage().owner
            if owner.dtype != value.dtype:
                owner = _over(owner.untyped_storage(), value.dtype)
            host = owner.as_strided(value.shape, value.stride(), value.storage_offset())
        given.append((host, value))
        return host
    if isinstance(value, (list, tuple)):
        return [_to_host(each, given) for each in value]
    return value


def _to_device(value, given):
    if isinstance(value, (list, tuple)):
        return type(value)(_to_device(each, given) for each in value)
    if not isinstance(value, Tensor):
        return value
    for host, tensor in given:
        if host is value:
            if tensor.shape == value.shape:  # written in place, and not resized
                return tensor
            break
    else:
        tensor = torch._C._acc.create_empty_tensor((0,), value.dtype)
    _SET(_CPU_KERNEL, tensor, _storage(value), value.storage_offset(), value.shape, value.stride())
    return tensor


def _storage(owner):
    """The memory of a CPU tensor, labelled as the device's."""
    host = owner.untyped_storage()
    place = host.data_ptr(), _backend().only, host.nbytes()
    storage = torch._C._construct_storage_from_data_pointer(*place)
    storage.owner = owner
    return storage


def _over(host, dtype=torch.uint8):
    return torch.empty(0, dtype=dtype, device=CPU).set_(host)


def _clone_storage(storage):
    if storage.device.type == NAME:
        return _storage(_over(storage.owner.untyped_storage().clone()))
    return torch.storage._StorageBase.clone(storage)


def _load_storage(host, location):
    return _storage(_over(host)) if location.startswith(NAME) else None


def _tensors(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _name(operator):
    """The same for an operator's overloads, and for its form that works in place."""
    return operator.overloadpacket.__name__.removesuffix("_")
