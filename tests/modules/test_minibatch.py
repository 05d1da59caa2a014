"""Batches' losses add up to the whole's, and are computed on their own series alone."""

from typing import ClassVar

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, Subset

import torchdemand as td
from tests import helpers
from torchdemand.core.param import latents_of


def sold_out():
    frame = helpers.shelf(4, 30, 4)
    return helpers.moving_system(frame.assign(out=frame.index % 17 == 0), sold_out="out")


def counts():
    frame = helpers.sales(4, 30)
    frame["sales"] = (20 * frame["sales"] / frame["sales"].mean()).round()
    return helpers.mix(frame, likelihood="negative_binomial")


MODELS = {
    "mix": lambda: helpers.moving_mix(helpers.sales(4, 30), pool_roi=False),
    "paper's mix": lambda: helpers.mix(
        helpers.sales(4, 30), terms={"net": td.modules.Neural(["price"])}
    ),
    "bought": lambda: helpers.moving_mix(
        helpers.with_frequency(helpers.sales(4, 30)), reach={"tv": ("tv", "often")}, varying=["tv"]
    ),
    "sampled baseline": lambda: helpers.moving_mix(helpers.sales(4, 30), likelihood="student_t"),
    "counts": counts,
    "system": lambda: helpers.moving_system(helpers.shelf(4, 30, 4)),
    "sold out": sold_out,
    "by store": lambda: helpers.moving_system(helpers.shelf(4, 30, 4), by_group=True),
    "paper's system": lambda: helpers.system(helpers.shelf(4, 30, 4)),
    "threshold": lambda: helpers.threshold(helpers.brands(4, 60)),
    "correlated": lambda: helpers.system(helpers.shelf(4, 30, 4), covariance="full"),
    "sparse": lambda: helpers.sparse(helpers.deals(2, 2, 30)),
    "var": lambda: helpers.var(helpers.chain(4)),
}


class Largest(TorchDispatchMode):
    """The most numbers in any result that has an axis of periods."""

    def __init__(self, periods):
        super().__init__()
        self.periods, self.numbers = periods, 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.shape.count(self.periods) == 1:
            self.numbers = max(self.numbers, result.numel())
        return result


def shifted(name):
    torch.manual_seed(0)
    model, panel = MODELS[name]()
    with torch.no_grad():
        for each in model.parameters():
            each += 0.1 * torch.randn_like(each) * each.requires_grad
    return model, panel


def half_of(model, panel):
    frame, key = panel.to_frame(), panel.keys[1]
    return model.prepare(panel.align(frame[frame[key].isin(frame[key].unique()[1::2])]))


def assert_same_loss(model, found, expected):
    free = [x for x in model.parameters() if x.requires_grad]
    sides = ((x, *torch.autograd.grad(x, free, materialize_grads=True)) for x in (found, expected))
    torch.testing.assert_close(*sides)


@pytest.mark.parametrize("name", MODELS)
def test_a_loaders_batches_add_up_to_the_whole(name):
    model, panel = shifted(name)
    dataset = td.SeriesDataset(model)
    assert sorted(x for each in dataset.series for x in each) == sorted(panel.series)
    batches = list(DataLoader(dataset, batch_size=3, shuffle=True))
    assert_same_loss(model, sum(model.loss(x) / x.weight for x in batches), model.loss(panel))


@pytest.mark.parametrize(
    ("name", "elements"),
    [("mix", 1), ("sampled baseline", 4), ("system", 4), ("by store", 16), ("correlated", 4)],
)
def test_an_element_is_the_least_set_of_independent_series(name, elements):
    assert len(td.SeriesDataset(MODELS[name]()[0])) == elements


@pytest.mark.parametrize("key", [1, -1])
@pytest.mark.parametrize("name", MODELS)
def test_weighted_panels_of_any_stores_or_items_add_up_to_the_whole(name, key):
    model, panel = shifted(name)
    frame = panel.to_frame()
    labels = frame[panel.keys[key]]
    first = labels == labels.iloc[0]
    parts = (model.loss(panel.align(frame[rows]), weight=2) for rows in (first, ~first))
    assert_same_loss(model, sum(parts) / 2, model.loss(panel))


def test_weighted_periods_keep_the_media_that_carry_over_into_them():
    model, panel = shifted("paper's mix")
    frame, late = panel.to_frame(), panel.row_period >= 12
    parts = (model.loss(panel.align(frame[rows]), weight=2) for rows in (late, ~late))
    assert_same_loss(model, sum(parts) / 2, model.loss(panel))


def test_periods_that_a_batch_leaves_out_stay_out_of_its_share():
    model, panel = shifted("system")
    early = panel.to_frame()[panel.row_period < 24]
    first = early["store"] == early["store"].iloc[0]
    parts = (model.loss(panel.align(early[rows]), weight=2) for rows in (first, ~first))
    assert_same_loss(model, sum(parts) / 2, model.loss(panel.align(early)))
    with pytest.warns(td.DataWarning, match="baseline carry over"):
        model.loss(panel.align(panel.to_frame()[panel.row_period < 15]), weight=2)


def test_changed_rows_and_rows_without_a_weight_are_taken_as_they_are():
    model, panel = shifted("system")
    frame = panel.to_frame()
    half = frame[frame["store"].isin(frame["store"].unique()[:2])]
    for rows, weight in ((half, 1), (half.assign(price=1.1 * half["price"]), 2)):
        batch = model.prepare(panel.align(rows))
        found = model.loss(batch, weight) - model.loss(batch, 0)
        assert_same_loss(model, found, -weight * model.log_likelihood(batch).sum())


@pytest.mark.parametrize("name", ["paper's mix", "system", "paper's system", "threshold", "sparse"])
def test_half_the_series_take_half_the_numbers(name):
    model, panel = MODELS[name]()
    dataset, sizes = td.SeriesDataset(model), []
    for batch in (model.prepare(panel), dataset[range(len(dataset) // 2)]):
        with Largest(panel.shape[1]) as largest:
            model.loss(batch).backward()
        sizes.append(largest.numbers)
    assert 0 < sizes[1] <= 0.5 * sizes[0]


def test_a_batch_predicts_its_own_series():
    model, panel = shifted("system")
    for latent in latents_of(model).values():
        latent.mean.normal_(0, 0.1)
    batch = td.SeriesDataset(model)[[0, 2]]
    assert len(batch.series) == 8
    for view in (model, model.expected):
        torch.testing.assert_close(view(batch), view(panel)[batch.series])


def test_a_subclass_whose_series_depend_on_each_other_is_not_split():
    class Worst(td.MarketingMix):
        def log_likelihood(self, panel):
            cells = super().log_likelihood(panel)
            return cells - cells.sum(-2, keepdim=True).square()

    panel = td.Panel.from_frame(helpers.sales(4, 30), "week", "region")
    with pytest.warns(td.DataWarning, match="not a sum over its series"):
        assert len(td.SeriesDataset(Worst(panel, "sales", ["tv"], **helpers.PAPER))) == 1


@pytest.mark.slow
def test_workers_and_a_subset_give_the_same_batches():
    model, _ = shifted("system")
    dataset = td.SeriesDataset(model)
    loader = DataLoader(Subset(dataset, [3, 0, 1]), batch_size=2, num_workers=1)
    found = [model.loss(batch) for batch in loader]
    torch.testing.assert_close(found, [model.loss(dataset[x]) for x in ([0, 3], 1)])
    with pytest.raises(TypeError, match="cannot be joined"):
        next(iter(DataLoader(dataset + dataset, batch_size=2)))


@pytest.mark.parametrize("name", ["mix", "system", "paper's system"])
def test_a_batch_moves_to_the_models_device_and_type(name, accelerator):
    model, _ = shifted(name)
    expected = model.loss(td.SeriesDataset(model)[0]).item()
    batch = td.SeriesDataset(model.to(accelerator, torch.float32))[0]
    assert batch.target.is_cpu
    loss = model.loss(batch.to(accelerator, non_blocking=True))
    assert (loss.device, batch.target.dtype) == (accelerator, torch.float32)
    assert loss.item() == pytest.approx(expected, rel=1e-4)
    wide = model.double().loss(batch.to(accelerator, torch.float64))
    assert wide.item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_one_compiled_graph_serves_every_batch():
    model, _ = shifted("system")
    graphs = []
    compiled = torch.compile(model, fullgraph=True, backend=lambda x, _: graphs.append(x) or x)
    for batch in DataLoader(td.SeriesDataset(model), batch_size=2):
        assert_same_loss(model, compiled(batch, loss=True), model.loss(batch))
    assert len(graphs) == 1


class Bend(td.modules.Term):
    """A user's nonlinear term, with a buffer and a parameter for each series."""

    series_axes: ClassVar = {"price": -2, "usual": 0}

    def setup(self, panel, target):
        self.register_buffer("usual", panel["price"].mean(-1, keepdim=True))
        self.power = td.Param({"series": panel.series}, prior=td.priors.Normal(0, 1))

    def forward(self, data):
        return (self.ratio(data) * self.power()[..., None]).tanh()

    def ratio(self, data):
        return data["price"] / self.usual


class Halo(Bend):
    def forward(self, data):
        return super().forward(data).roll(1, -2)


class AgainstTheMarket(Bend):
    def ratio(self, data):
        return data["price"] / data["price"].mean(0)


class OtherSetup(Bend):
    def setup(self, panel, target):
        super().setup(panel, target)
        self.usual *= 1.1


class Spillover(td.modules.Controls):
    def features(self, data):
        return super().features(data).roll(1, -2)


class SetOnTheInstance(Halo):
    def setup(self, panel, target):
        super().setup(panel, target)
        self.series_axes = {}


def with_term(kind):
    torch.manual_seed(0)
    model, panel = helpers.mix(helpers.sales(4, 30), terms={"own": kind(["price"])})
    with torch.no_grad():
        for each in model.parameters():
            each += 0.1 * torch.randn_like(each)
    return model, half_of(model, panel)


def is_cut_and_right(model, batch):
    """Other series' inputs count as they are in the training data."""
    cells = model.log_likelihood(model.panel).where(batch.observed, 0)
    torch.testing.assert_close(model.loss(batch, 3) - model.loss(batch, 2), -cells.sum())
    return batch.in_training[0].series is not None


@pytest.mark.parametrize("kind", [Bend, OtherSetup])
def test_a_users_term_that_declares_its_axes_is_cut(kind):
    model, batch = with_term(kind)
    assert is_cut_and_right(model, batch)
    td.testing.check_model(model, transforms=False)


@pytest.mark.parametrize("kind", [Halo, AgainstTheMarket, Spillover, SetOnTheInstance])
def test_a_subclass_that_changes_the_computation_sees_all_series(kind):
    assert not is_cut_and_right(*with_term(kind))


def test_a_forward_hook_that_comes_after_the_first_step_sees_all_series():
    model, batch = with_term(Bend)
    assert is_cut_and_right(model, batch)
    model.terms["own"].register_forward_hook(lambda term, data, value: value.roll(1, -2))
    found = model.loss(batch, 3) - model.loss(batch, 2)
    torch.testing.assert_close(found, -model.log_likelihood(batch).sum())


class ClaimsIndependence(Halo):
    series_axes: ClassVar = {}


class ForgetsABuffer(td.modules.Term):
    series_axes: ClassVar = {"price": -2}
    setup, forward, ratio = Bend.setup, Bend.forward, Bend.ratio


@pytest.mark.parametrize("kind", [ClaimsIndependence, ForgetsABuffer, SetOnTheInstance])
def test_check_model_finds_a_wrong_declaration(kind):
    with pytest.raises(AssertionError, match="series_axes"):
        td.testing.check_model(with_term(kind)[0])
