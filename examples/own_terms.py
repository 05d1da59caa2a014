"""Three terms written on published names alone. `docs/extending.md` explains them."""

import torch
from torch import nn
from torch.nn.functional import pad

import torchdemand as td


class LogMedia(td.modules.LinearTerm):
    """Σ_channel β log(1 + adstock / scale), where the adstock is spend with geometric decay."""

    capabilities = ("media",)
    memory = 7

    def __init__(self, channels):
        super().__init__(channels)
        self.spend = {name: name for name in channels}  # each channel's column of money

    def setup(self, panel, target):
        usual = torch.stack([panel[name].nanmean() for name in self.columns])
        self.register_buffer("usual", usual[:, None, None])
        self.register_buffer("lag", torch.arange(self.memory, -1, -1))
        channel = {"channel": self.columns}
        self.decay = td.Param(channel, prior=td.priors.Beta(2, 3))
        self.scale = td.Param(channel, prior=td.priors.LogNormal(0, 0.7, relative=True), unit=usual)
        self.declare(panel, target, self.columns, size=0.3, signs=1, axis="channel")

    def features(self, data):  # [..., channel, series, period]
        spend = torch.stack([data[name] for name in self.columns]) / self.usual
        past = pad(spend, (self.memory, 0)).unfold(-1, self.memory + 1, 1)
        weights = self.decay()[..., None] ** self.lag
        adstock = torch.einsum("cstl,...cl->...cst", past, weights / weights.sum(-1, keepdim=True))
        return torch.log1p(adstock / self.scale()[..., None, None])

    def parts(self, data):
        return dict(zip(self.columns, self.weighted(data).unbind(-3), strict=True))


class ReferencePrice(td.modules.LinearTerm):
    """Log price, and how far it lies above or below the price that shoppers remember."""

    memory = 4

    def __init__(self, price):
        super().__init__([price], pooling="full")
        self.price = price

    def setup(self, panel, target):
        self.register_buffer("usual", panel[self.price].log().nanmean(-1, keepdim=True))
        self.register_buffer("lag", torch.arange(self.memory - 1, -1, -1))
        self.recall = td.Param(prior=td.priors.Beta(2, 2))
        self.declare(panel, target, ["level", "loss", "gain"], size=2.0)

    def prepare(self, panel):
        level = (panel[self.price].log() - self.usual).nan_to_num(0.0)
        past = pad(level, (self.memory, -1)).unfold(-1, self.memory, 1)
        return {"level": level, "past": past}

    def features(self, data):
        weights = self.recall()[..., None] ** self.lag
        weights = weights / weights.sum(-1, keepdim=True)
        gap = data["level"] - torch.einsum("stl,...l->...st", data["past"], weights)
        level = data["level"].expand_as(gap)
        return torch.stack([level, gap.clamp_min(0), gap.clamp_max(0)], -3)


class WeatherAndPrice(td.modules.Term):
    """A small network of the temperature and the price, so that they can interact."""

    def __init__(self, temperature, price, width=16):
        super().__init__([temperature, price])
        self.price = price
        self.network = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))
        self.strength = td.Param(prior=td.priors.Normal(1, 0.1))

    def setup(self, panel, target):
        rows = self.inputs(panel)[panel.mask]
        self.register_buffer("centre", rows.mean(0))
        self.register_buffer("spread", rows.std(0))

    def inputs(self, panel):  # [series, period, input]
        temperature, price = (panel[name] for name in self.columns)
        return torch.stack([temperature, price.log()], -1)

    def prepare(self, panel):
        return {"inputs": ((self.inputs(panel) - self.centre) / self.spread).nan_to_num(0.0)}

    def forward(self, data):
        usual = self.network(torch.zeros_like(self.centre))
        effect = (self.network(data["inputs"]) - usual)[..., 0]
        return self.strength()[..., None, None] * effect
