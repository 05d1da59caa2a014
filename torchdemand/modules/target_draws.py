"""Random draws of the target, under the values that a model's parameters have been given."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.overrides import overrides
from torchdemand.core.runtime import first_order
from torchdemand.data.panel import Panel
from torchdemand.modules.likelihoods.base import Likelihood
from torchdemand.modules.predictor import Batch, Predictor, aligned, propagates_errors


def after_training(model: Predictor, panel: Panel) -> tuple[Batch, slice, Tensor]:
    """A batch of the rows and the training rows, the rows' periods in it, and their cells."""
    rows = joined = aligned(model, panel).select(model.columns)
    if model.knows_series:
        joined = rows.after(model.panel.select(model.columns))
        # Only the training data's targets are known. The rows' own would leak the answer.
        joined = joined.assign(
            {name: model.panel.values_at(joined, name) for name in model.targets}
        )
    first = rows.timeline.offset_from(joined.timeline)
    periods = slice(first, first + rows.shape[1])
    return model.prepare_uncached(joined), periods, rows.tensor(rows.present)


def draw_paths(model: Predictor, training: Batch, count: int, seen: bool) -> dict[Any, Tensor]:
    """The paths of any moving baseline: given the training target if `seen`, else a priori."""
    for name, term in model.terms_with("process").items():
        with first_order():
            residual = (training.target - model.without_baseline(training)).expand(count, -1, -1)
            data, observed = training.terms[name], training.observed & seen
            return term.draw_latents(data, residual, observed, torch.default_generator)
    return {}


def draw_target(model: Predictor, batch: Batch, count: int) -> tuple[Tensor, Tensor]:
    """`[draw, ..., series, period]`: the target on the internal scale, and in the user's units."""
    likelihood, predictor = model.likelihood, model(batch).expand(count, *batch.target.shape)
    if likelihood.joins_items and model.terms_with("dynamics"):
        return _draw_vector(model, batch, predictor)
    has_own_outlook = model.lagged_terms or overrides(model, Predictor, "outlook")
    if has_own_outlook and not propagates_errors(model):
        in_units = model.outlook(batch, _probabilities(likelihood, predictor))[1]
        return _scaled(likelihood, in_units), in_units
    distribution = likelihood.distribution(predictor)
    if overrides(likelihood, Likelihood, "correlated"):
        drawn = distribution.icdf(_probabilities(likelihood, predictor))
    elif _only_quantiles_differ(likelihood):
        levels = _probabilities(likelihood, predictor)
        drawn = _scaled(likelihood, likelihood.quantile(predictor, levels))
    else:
        drawn = distribution.sample()
    for name, term in model.terms_with("process").items():
        if (size := term.noise_size(batch.terms[name])) is not None:
            drawn = predictor + size * (drawn - predictor)
    for name in model.lagged_terms[:1]:
        no_noise = predictor.new_zeros(())
        path, initial_spread = model.terms[name].propagate(batch.terms[name], drawn, no_noise)
        drawn = path + initial_spread * torch.randn_like(path)
    return drawn, likelihood.to_units(drawn)


def _only_quantiles_differ(likelihood: Likelihood) -> bool:
    """Whether a subclass gave its own `quantile`, and left a `distribution` that is not its own."""
    owners = (vars(kind) for kind in type(likelihood).__mro__)
    return "distribution" not in next(x for x in owners if {"quantile", "distribution"} & set(x))


def _probabilities(likelihood: Likelihood, predictor: Tensor) -> Tensor:
    """Each cell's quantile of its own noise."""
    least = torch.finfo(predictor.dtype).eps
    white = likelihood.correlated(torch.randn_like(predictor))
    return torch.special.ndtr(white).clamp(least, 1 - least)


def _scaled(likelihood: Likelihood, in_units: Tensor) -> Tensor:
    """Undo `to_units` where it is a factor or an exponential. Anything else gives NaN."""
    linear = in_units / likelihood.to_units(torch.ones_like(in_units))
    scaled = torch.full_like(in_units, torch.nan)
    for guess in (linear, in_units.log()):
        scaled = guess.where(torch.isclose(likelihood.to_units(guess), in_units), scaled)
    return scaled


def _draw_vector(model: Any, batch: Batch, predictor: Tensor) -> tuple[Tensor, Tensor]:
    """A VAR is linear, so adding errors to the predictor and taking the median gives a path."""
    vector, name = model.likelihood, model.lagged_terms[0]
    data, white = batch.terms[name], vector.to_grid(torch.randn_like(predictor))
    shocked = predictor + vector.from_grid(white @ torch.linalg.cholesky(vector.covariance()).mT)
    in_units = model.terms[name].outlook(data, shocked, white.new_full((1, 1, 1), 0.5), vector)[1]
    flags = (torch.from_numpy(x).to(white.device) for x in (vector.logged, vector.differenced))
    logged, differenced = (x[:, None, None] for x in flags)
    levels = torch.where(logged, in_units.log(), in_units) / vector.unit_by_cell()
    known = vector.from_grid(data["levels"])
    before = pad(torch.where(known.isnan(), levels, known)[..., :-1], (1, 0), value=torch.nan)
    return torch.where(differenced, levels - before, levels), in_units
