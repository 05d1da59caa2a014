"""Replacing a default prior by the name that a user gives."""

from collections.abc import Mapping

import torch

from torchdemand.core.component import copy_of
from torchdemand.core.param import Param, set_prior
from torchdemand.core.prior import Prior
from torchdemand.errors import choose, listing, suggestion
from torchdemand.priors.families import Family, HalfNormal, Normal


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
        set_prior(param, prior)
    elif isinstance(param.prior, Family):
        index = choose(f"element of {name}", label, {t: i for i, t in enumerate(param.labels)})
        where = torch.arange(param.shape.numel(), device="cpu").reshape(param.shape) == index
        set_prior(param, _merged(param, param.prior, prior, where))
    else:
        raise ValueError(
            f"{name!r} has a {type(param.prior).__name__} prior, which cannot be replaced for "
            f"one element. Replace a hyperparameter's instead, as in '{name}.mean[...]'."
        )


def _merged(param: Param, current: Family, other: Prior, where: torch.Tensor) -> Family:
    """The parameter's `current` prior, with the arguments of `other` for the flagged elements."""
    signed = param.signs is not None and param.signs.expand(param.shape)[where].all()
    if isinstance(current, Normal) and isinstance(other, HalfNormal) and signed:
        other = Normal(0.0, other.scale, relative=other.relative)
    if type(other) is not type(current) or [*current.children(), *other.children()]:
        raise ValueError(
            f"One element's prior must be a {type(current).__name__} with fixed arguments, like "
            "the others'. To change the family, replace the whole parameter's prior."
        )
    merged, one = copy_of(current), torch.ones_like(param.unit)
    for name in current.argument_names:
        setattr(merged, name, torch.where(where, getattr(other, name), getattr(current, name)))
    units = one if other.relative else param.unit, one if current.unit is None else current.unit
    # Elements may now differ in their units, and `relative` keeps `copy_for` from resetting them.
    merged.unit, merged.relative = torch.where(where, *units), True
    return merged
