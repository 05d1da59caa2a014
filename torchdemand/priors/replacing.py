"""Replacing a default prior by the name that a user gives."""

from collections.abc import Mapping

import torch

from torchdemand.core.param import Param
from torchdemand.core.prior import Prior
from torchdemand.errors import choose, listing, suggestion
from torchdemand.priors.families import Family


def replace_prior(params: Mapping[str, Param], key: str, prior: Prior) -> None:
    """`key` is a parameter's name, or the end of it, with any one element's label in brackets."""
    name, bracket, rest = key.partition("[")
    label = rest.removesuffix("]") if bracket else None
    matches = [name] if name in params else [n for n in params if n.endswith(f".{name}")]
    if label is not None and len(matches) > 1:
        matches = [match for match in matches if label in params[match].labels] or matches
    if len(matches) != 1:
        hint = f"It could be {listing(matches, 9)}." if matches else suggestion(name, params)
        raise ValueError(f"priors names {name!r}, which is not one parameter. {hint}")
    param = params[matches[0]]
    if label is None:
        param._set_prior(prior)
    elif isinstance(param.prior, Family):
        index = choose(f"element of {name}", label, {t: i for i, t in enumerate(param.labels)})
        where = torch.arange(param.shape.numel(), device="cpu").reshape(param.shape) == index
        param.prior._override(prior, where, param)
        param._reset()
    else:
        raise ValueError(
            f"{name!r} has a {type(param.prior).__name__} prior, which cannot be replaced for "
            f"one element. Replace a hyperparameter's instead, as in '{name}.mean[...]'."
        )
