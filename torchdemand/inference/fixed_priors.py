"""Standard priors with fixed arguments, evaluated for all coordinates at once.

On unconstrained x, with the Jacobian and up to a constant, most standard log densities are
a x + b x² + c exp(p x) + d softplus(x). One such expression and its derivative replace dozens of
small autograd operations, which were half the cost of a gradient on data with one region.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchdemand import priors
from torchdemand.core.param import Param

_Form = dict[str, Tensor | float]


class FixedPriors:
    """The joint log prior of `covered`, the parameters whose priors have the form above.

    x is `extra[0]` standard normal coordinates, then all of `params`, then `extra[1]` more normals.
    """

    def __init__(self, params: Sequence[Param], extra: tuple[int, int], like: Tensor) -> None:
        forms = {param: _form(param) for param in params}
        self.covered = {param for param, form in forms.items() if form}
        normal: _Form = {"b": -0.5}
        pieces = [
            ((extra[0],), normal),
            *((p.shape, forms[p]) for p in params),
            ((extra[1],), normal),
        ]
        self.a, self.b, self.c, self.p, self.d = (
            torch.cat(
                [(like.new_zeros(shape) + form.get(key, 0.0)).flatten() for shape, form in pieces]
            )
            for key in "abcpd"
        )

    def value(self, x: Tensor) -> Tensor:
        """The log density, for tracing. Each term is computed only where its weight is not 0."""
        terms = [(self.a, lambda at: x[:, at]), (self.b, lambda at: x[:, at].square())]
        terms += [(self.c, lambda at: (self.p[at] * x[:, at]).exp())]
        terms += [(self.d, lambda at: softplus(x[:, at]))]
        parts = [weight[weight != 0] * term(weight != 0) for weight, term in terms]
        return torch.cat([x.new_zeros(1, 1), *parts], -1).sum(-1)

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        linear = self.a.addcmul(self.b, x)
        exp_term = (self.p * x).exp() * self.c
        value = exp_term.addcmul(linear, x).addcmul(self.d, softplus(x)).sum(-1)
        return value, linear.addcmul(self.b, x).addcmul(exp_term, self.p).addcmul(
            self.d, x.sigmoid()
        )


def _form(param: Param) -> _Form:
    """The non-zero constants among a, b, c, p and d. Empty if the prior has another form."""
    prior = param.prior
    if not isinstance(prior, priors.families.Family) or param.has_learned_prior:
        return {}
    unit = param.unit.new_ones(()) if prior.unit is None else prior.unit
    arguments = [getattr(prior, name) for name in prior.argument_names]
    match type(prior), param.domain.kind, arguments:
        case priors.Normal, "real", [loc, scale]:
            return _normal(loc / unit, scale / unit)
        case priors.LogNormal, "positive", [loc, scale]:
            return _normal(loc - unit.log(), scale)
        case priors.LogitNormal, "unit", [loc, scale] if prior.unit is None:
            return _normal(loc, scale)
        case priors.Beta, "unit", [a, b] if prior.unit is None:
            return {"a": a, "d": -(a + b)}
        case priors.HalfNormal, "positive", [scale]:
            return _half_normal(scale / unit)
        case priors.Normal, "positive", [loc, scale] if not loc.any():
            return _half_normal(scale / unit)
        case priors.Gamma | priors.InverseGamma | priors.RootInverseGamma, "positive", [
            shape,
            rate,
        ]:
            power = 1 / getattr(prior, "_power", 1.0)
            return {"a": shape * power, "c": -rate * unit**power, "p": power}
    return {}


def _normal(loc: Tensor, scale: Tensor) -> _Form:
    return {"a": loc / scale**2, "b": -0.5 / scale**2}


def _half_normal(scale: Tensor) -> _Form:
    return {"a": 1.0, "c": -0.5 / scale**2, "p": 2.0}
