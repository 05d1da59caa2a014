"""Conditioning a fit's draws on own elasticities that are negative.

The engines that are fast need free normal coefficients. So the sign is imposed afterwards, on the
normal approximation to each product's posterior, which leaves well-measured products as they were.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdemand.core.normal import above
from torchdemand.core.param import Param
from torchdemand.inference.result import RISING, UNCLEAR, Result
from torchdemand.modules.model import Model

UNCLEAR_CHANCE = 0.2  # an elasticity with a greater chance of being positive is unclear
_RISING_CHANCE = 0.9
_CLEAR = 4.0  # standard deviations below zero, from where the sign changes nothing
_LEAST_DRAWS = 20


def with_negative_elasticities(model: Model, result: Result) -> Result:
    term = next((term for term in model.terms.values() if getattr(term, "negative", False)), None)
    if term is None or next(iter(result.draws.values())).shape[:2].numel() < _LEAST_DRAWS:
        return result
    draws, traces = dict(result.draws), dict(result.traces)
    chances = _condition(model, term.own, draws, result)
    _condition(model, term.own, traces, result)
    found = {RISING: chances.amax(0) > _RISING_CHANCE, UNCLEAR: chances[-1] > UNCLEAR_CHANCE}
    details = {key: flags.nonzero()[:, 0].tolist() for key, flags in found.items()}
    return replace(result, draws=draws, traces=traces, details=result.details | details)


def _condition(model: Model, own: Param, values: dict[str, Tensor], result: Result) -> Tensor:
    """Change `values` in place. Returns each row's chance of a positive elasticity beforehand.

    That is `[kind, row]`: for a deal, and then for any lasting change.
    """
    rows = next(iter(own.dims.items()))
    names = {
        param: name
        for name, param in model.params.items()
        if name in values and name not in result.moments and param.domain.kind == "real"
        if next(iter(param.dims.items()), None) == rows
        and values[name][0, 0].numel() == param.shape.numel()
    }
    if own not in names:
        return own.start.new_zeros(1, 0)
    flat = {
        p: values[name].reshape(-1, len(rows[1]), p.shape[1:].numel()) for p, name in names.items()
    }
    deals = [x.coefficient for x in model.terms_with("deals").values() if x.coefficient in flat]
    bends = [x for x in model.terms_with("switching").values() if x.coefficient in flat]

    def elasticity(lasting: Param | None) -> Tensor:
        """A lasting change adds the first of the deals' coefficients, and any bend."""
        if lasting is None:
            return flat[own]
        bent = sum(
            (x.settled(flat[x.coefficient]) * x.own_slopes).sum(-1, keepdim=True) for x in bends
        )
        return flat[own] + flat[lasting][..., :1] + bent

    chances = torch.stack(
        [(elasticity(each) > 0).double().mean(0)[:, 0] for each in [None, *deals]]
    )
    for lasting in [None, *deals]:
        drawn = elasticity(lasting)
        mean, spread = drawn.mean(0), drawn.std(0).clamp_min(1e-9)
        limit, standard = mean / spread, (drawn - mean) / spread
        shift = (-above(limit.double(), -standard.double()).to(mean) - standard) * (limit > -_CLEAR)
        moves = {p: shift * (x * standard).sum(0) / (len(x) - 1) for p, x in flat.items()}
        if lasting is not None:  # a deal's elasticity has its sign already, and stays
            moves[lasting][..., :1] += moves.pop(own)
        flat |= {param: flat[param] + move for param, move in moves.items()}
    values.update({name: flat[p].reshape(values[name].shape) for p, name in names.items()})
    return chances
