"""Recurrent layers, whose cuDNN kernels have a first derivative only, and only in training mode."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence

import torchdemand as td
from tests import helpers
from torchdemand import analysis
from torchdemand.core.runtime import first_order
from torchdemand.modules import Term
from torchdemand.modules.recurrent import RecurrentHost

LAYERS = {
    "tanh": lambda: nn.RNN(2, 3, 2, dropout=0.5),
    "relu": lambda: nn.RNN(2, 3, nonlinearity="relu", bias=False),
    "gru": lambda: nn.GRU(2, 3, 2, batch_first=True, dropout=0.5, bidirectional=True),
    "lstm": lambda: nn.LSTM(2, 3, 2, dropout=0.5),
    "projected": lambda: nn.LSTM(2, 3, 2, bias=False, proj_size=2, bidirectional=True),
}


def plain_and_hosted(name):
    torch.manual_seed(0)
    plain, host = LAYERS[name]().double().eval(), RecurrentHost()
    host.layer = copy.deepcopy(plain)
    return plain, pickle.loads(pickle.dumps(host.eval())), torch.randn(4, 4, 2).double()


def total(layer, x, packed=False):
    output, last = layer(pack_padded_sequence(x, [4, 3, 3, 1]) if packed else x)
    parts = output.data if packed else output, *(last if isinstance(last, tuple) else [last])
    return sum((part.flatten().cumsum(0) / 5).sin().sum() for part in parts)


def derivatives(layer, x, order, packed=False):
    found = [total(layer, x := x.clone().requires_grad_(), packed)]
    for _ in range(order):
        found += torch.autograd.grad(found[-1].square().sum(), x, create_graph=True)
    return [each.cpu() for each in found]


@pytest.mark.parametrize("name", ["tanh", "relu", "gru", "lstm"])
def test_the_accelerator_refuses_what_cudnn_does(name, accelerator):
    plain, _, x = plain_and_hosted(name)
    plain, x = plain.to(accelerator), x.to(accelerator)
    with pytest.raises(RuntimeError, match="only be called in training mode"):
        derivatives(plain, x, 1)
    derivatives(plain.train(), x, 1)
    with pytest.raises(NotImplementedError, match="_cudnn_rnn_backward"):
        derivatives(plain, x, 2)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_derivatives_in_eval_mode_are_the_cpus(name, packed, accelerator):
    plain, host, x = plain_and_hosted(name)
    exact, host = derivatives(plain, x, 2, packed), host.to(accelerator)
    torch.testing.assert_close(derivatives(host.layer, x.to(accelerator), 2, packed), exact)
    with first_order():
        torch.testing.assert_close(derivatives(host.layer, x.to(accelerator), 1, packed), exact[:2])
    assert not host.layer.training


@pytest.mark.parametrize("name", LAYERS)
def test_torch_func_batches_and_differentiates_them(name):
    plain, host, x = plain_and_hosted(name)
    found = torch.func.vmap(torch.func.grad(lambda x: total(host.layer, x) ** 2))(x[None])
    torch.testing.assert_close(found[0], derivatives(plain, x, 1)[1])


class Memory(Term):
    def __init__(self):
        super().__init__(["tv"])
        self.network = nn.GRU(1, 2, 2, batch_first=True, dropout=0.2)
        self.size = td.Param(prior=td.priors.Normal(1.0, 0.1))

    def forward(self, data):
        x = data["tv"].log1p()[..., None] * self.size()[..., None, None, None]
        return self.network(x.flatten(0, -3))[0].sum(-1).reshape(x.shape[:-1])


ANSWERS = {
    "elasticities": lambda fit: analysis.elasticities(fit, price="tv")["mean"],
    "budget": lambda fit: analysis.optimize_budget(fit, periods=2).allocation["spend"],
}


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr("torchdemand.inference.optimize.weights._MOST_STEPS", 11)
    torch.manual_seed(0)
    return helpers.mix(helpers.sales(1, 24), seasonality=0, terms={"memory": Memory()})[0]


@pytest.mark.slow
def test_a_recurrent_term_fits_on_an_accelerator(model, accelerator):
    fit = helpers.quick(model.to(accelerator), model.panel, warmup=3, draws=4)
    assert np.isfinite(fit.predict()["mean"].to_numpy()).sum() == 24


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
@pytest.mark.parametrize("answer", ANSWERS)
def test_a_fit_loaded_on_an_accelerator_gives_the_cpus_answers(
    model, answer, accelerator, tmp_path
):
    (fit := td.Fit.from_model(model)).save(tmp_path)
    exact = ANSWERS[answer](fit)
    assert len(exact)
    moved = td.Fit.from_model(td.load(tmp_path).model.to(accelerator))
    np.testing.assert_allclose(ANSWERS[answer](moved), exact, 1e-5)
