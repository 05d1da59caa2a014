"""The simulated accelerator behaves as CUDA does. Where there is a GPU, these test that claim."""

import copy
import io
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.accelerator import Usage

# Each takes a matrix on the device, and the same matrix on the CPU.
REFUSED = {
    "sum of two": lambda x, cpu: x + cpu,
    "one element with an axis": lambda x, cpu: x * cpu[0, :1],
    "product": lambda x, cpu: cpu @ x,
    "cat": lambda x, cpu: torch.cat([x, cpu]),
    "stack of scalars": lambda x, cpu: torch.stack([x[0, 0], cpu[0, 0]]),
    "where": lambda x, cpu: torch.where(cpu > 1, x, x),
    "solve": lambda x, cpu: torch.linalg.solve(x, cpu),
    "writing to a CPU scalar": lambda x, cpu: cpu[0, 0].add_(x[0, 0]),
    "out": lambda x, cpu: torch.exp(x, out=cpu),
    "device index": lambda x, cpu: cpu[x[0].long()],
    "index_select": lambda x, cpu: x.index_select(0, cpu[0].long()),
    "index_add": lambda x, cpu: x.index_add(0, cpu[0].long(), x),
    "gather": lambda x, cpu: x.gather(0, cpu.long() % 2),
    "masked_fill": lambda x, cpu: x.masked_fill(cpu > 1, 0),
    "values by index": lambda x, cpu: x.index_put((x[0].long(),), cpu),
    "numpy": lambda x, cpu: x.numpy(),
    "CPU generator": lambda x, cpu: x.normal_(generator=torch.Generator()),
    "product of integers": lambda x, cpu: x.long() @ x.long(),
}
ALLOWED = {
    "CPU scalar": lambda x, cpu: cpu[1, 1] * x + cpu[0, 1],
    "number": lambda x, cpu: x % 2 + 1,
    "CPU index": lambda x, cpu: x[cpu[0].long()],
    "CPU mask": lambda x, cpu: x[cpu > 1],
    "scalar by index": lambda x, cpu: x.index_put((cpu[0].long(),), cpu[1, 1]),
    "copy": lambda x, cpu: x.copy_(2 * cpu),
    "writing through a view": lambda x, cpu: (x.T[0].mul_(5), x)[1],
    "resized out": lambda x, cpu: torch.exp(x, out=x.new_empty(0)),
    "deepcopy": lambda x, cpu: copy.deepcopy(x).add_(1) + x,
    "gradient": lambda x, cpu: torch.autograd.grad(x.requires_grad_().logsumexp((0, 1)), x)[0],
    "hessian": lambda x, cpu: torch.func.hessian(lambda y: (y * y.sin()).sum())(x[1]),
}


def matrix(device="cpu"):
    return torch.tensor([[0.0, 1.0], [2.0, 3.0]], device=device)


@pytest.mark.parametrize("name", REFUSED)
def test_it_refuses_what_cuda_refuses(accelerator, name):
    REFUSED[name](matrix(), matrix())
    with pytest.raises((RuntimeError, TypeError), match=r"device|not implemented for"):
        REFUSED[name](matrix(accelerator), matrix())


@pytest.mark.parametrize("name", ALLOWED)
def test_it_allows_what_cuda_allows(accelerator, name):
    result = ALLOWED[name](matrix(accelerator), matrix())
    assert result.device == accelerator
    torch.testing.assert_close(result.cpu(), ALLOWED[name](matrix(), matrix()))


def test_moving_makes_a_copy(accelerator):
    before = matrix()
    moved = before.to(accelerator)
    before.zero_(), moved.cpu().zero_()
    assert moved.tolist() == matrix().tolist()


def test_a_saved_tensor_returns_to_the_device(accelerator):
    torch.save(matrix(accelerator)[1], buffer := io.BytesIO())
    loaded = torch.load(io.BytesIO(buffer.getvalue()))
    assert (loaded.device, loaded.tolist()) == (accelerator, [2, 3])


def test_it_has_a_generator_of_its_own(accelerator):
    before = torch.get_rng_state()
    assert not torch.rand(3, device=accelerator).equal(torch.rand(3, device=accelerator))
    assert torch.get_rng_state().equal(before)


def test_usage_counts_calls_and_reads(accelerator):
    x, cpu = matrix(accelerator), matrix()
    with Usage() as usage:
        (x.T * x).sum(), (cpu * cpu).sum().item(), cpu.to(accelerator), x[cpu > 1]
    assert usage.calls == {"mul": 1, "sum": 1, "_to_copy": 1, "index": 1}
    assert not usage.reads
    assert usage.uploads == {"_to_copy": 1, "index": 1}
    for read in (x[0, 0].item, x.tolist, x.cpu, x.nonzero, lambda: x[x > 1], lambda: x.equal(x)):
        with Usage() as usage:
            read()
        assert usage.reads.total() == 1


AFTERWARDS = """
import torch
from tests.accelerator import simulated

def state():
    torch.manual_seed(0)
    layer = torch.nn.Linear(2, 1)
    with torch.random.fork_rng():
        layer(torch.randn(3, 2)).square().sum().backward()
    torch.optim.Adam(layer.parameters()).step()
    return (
        layer.weight.tolist(),
        torch.rand(1).item(),
        torch.get_default_device(),
        torch.accelerator.is_available(),
        torch.accelerator.device_count(),
        torch.autograd.is_multithreading_enabled(),
        torch.UntypedStorage.clone,
        list(torch.serialization._package_registry),
        torch._C._dispatch_has_kernel_for_dispatch_key("aten::mm", "PrivateUse1"),
    )

before = state()
for _ in range(2):
    with simulated() as device:
        torch.randn(2, device=device, requires_grad=True).sum().backward()
    assert state() == before, (state(), before)
"""


@pytest.mark.skipif(torch.cuda.is_available(), reason="nothing is simulated beside a GPU")
def test_the_simulation_leaves_the_process_as_it_was():
    # In a new process, because an earlier test may have registered the device in this one.
    subprocess.run([sys.executable, "-c", AFTERWARDS], check=True, cwd=Path(__file__).parents[1])
