"""Two real processes under DistributedDataParallel reach the parameters that one does."""

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import torchdemand as td
from tests import helpers
from tests.processes import run_together

MODELS = {
    "system": lambda: helpers.moving_system(helpers.shelf(4, 30))[0],
    "mix": lambda: helpers.moving_mix(helpers.sales(4, 30), baseline="fixed")[0],
    "sparse": lambda: helpers.sparse(helpers.deals(2, 2, 30), penalty=td.penalties.L1(0.1))[0],
}


def train(model, loader, loss_of):
    proximal = isinstance(model, td.SparseDemand)
    kind = td.inference.ProximalGradient if proximal else torch.optim.Adam
    optimizer = kind(model.parameters(), lr=30.0 if proximal else 0.05)
    for _ in range(8):
        for batch in loader:

            def closure(batch=batch):
                optimizer.zero_grad()
                (loss := loss_of(batch)).backward()
                return loss

            optimizer.step(closure)
    return model.state_dict()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "call", "options"),
    [
        ("system", "wrapper", {}),
        ("system", "module", {}),
        ("mix", "module", {"find_unused_parameters": True}),
        ("mix", "compiled", {}),
        ("sparse", "wrapper", {}),
    ],
)
def test_two_processes_reach_the_parameters_of_one(name, call, options, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    model = MODELS[name]()
    start, dataset = [x.clone() for x in model.parameters()], td.SeriesDataset(model)

    def process(rank):
        store = f"file://{tmp_path}/store"
        torch.distributed.init_process_group("gloo", store, rank=rank, world_size=2)
        ddp = DistributedDataParallel(model, **options)
        if rank == 0:
            model.loss(model.panel).item()  # a loss to print must not wait for the other process
        loader = DataLoader(dataset, len(dataset) // 2, sampler=DistributedSampler(dataset))
        loss_of = (lambda batch: ddp(batch, loss=True)) if call == "wrapper" else ddp.module.loss
        if call == "compiled":
            loss_of = torch.compile(loss_of, backend="eager")
        torch.save(train(model, loader, loss_of), tmp_path / f"{rank}.pt")
        torch.distributed.destroy_process_group()

    assert run_together(lambda: process(0), lambda: process(1)) == [0, 0]
    alone = train(model, [model.panel], model.loss)
    assert any((x - y).abs().max() > 0.1 for x, y in zip(model.parameters(), start, strict=True))
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), alone, rtol=0, atol=1e-6)
