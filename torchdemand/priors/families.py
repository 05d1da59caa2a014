"""The standard families of priors."""

import math
from typing import Any, ClassVar

from torch import Tensor
from torch import distributions as dist

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.core.prior import GaussianPrior, Prior

Argument = Any  # a number, an array that broadcasts to the parameter, or a Prior to learn it

_MAY_BE_NEGATIVE = ("loc", "low", "high")


class Family(Prior):
    """A prior given by a few named arguments. An argument that is itself a prior is learned."""

    _family: ClassVar[type[dist.Distribution]]
    # The arguments that samplers read. Each is a buffer, or a Param if it is learned.
    scale: Any
    shape: Any
    rate: Any

    def __init__(self, relative: bool, **arguments: Argument) -> None:
        super().__init__(relative=relative)
        self.argument_names = list(arguments)
        for name, value in arguments.items():
            positive = name not in _MAY_BE_NEGATIVE
            if isinstance(value, Prior):
                setattr(self, name, Param(prior=value, signs=int(positive)))
                continue
            tensor = constant(value)
            if not tensor.isfinite().all() or (positive and (tensor <= 0).any()):
                kind = "positive" if positive else "finite"
                raise ValueError(f"{type(self).__name__}'s {name} must be {kind}, not {value}.")
            self.register_buffer(name, tensor)
        self._axes = 0

    def _align_hyperparameters(self, axes: int) -> None:
        self._axes = axes  # `_values` adds them, since the Gibbs blocks expect plain scalars

    def distribution(self) -> dist.Distribution:
        return self._family(*self._values(), validate_args=False)  # type: ignore[misc, arg-type]

    def extra_repr(self) -> str:
        fixed = [(name, x) for name, x in self.named_buffers() if name in self.argument_names]
        return ", ".join(f"{name}={value:g}" for name, value in fixed if value.dim() == 0)

    def location_params(self) -> list[Param]:
        return [child for name, child in self.named_children() if name == "loc"]  # type: ignore[misc]

    def _values(self) -> list[Tensor]:
        values = [getattr(self, name) for name in self.argument_names]
        trailing = (..., *[None] * self._axes)
        return [value()[trailing] if isinstance(value, Param) else value for value in values]


class Normal(GaussianPrior, Family):
    """`N(loc, scale²)`. On a signed parameter it is cut at zero and renormalised.

    Args:
        loc: the mean.
        scale: the standard deviation.
        relative: true uses the model's internal units, such as shares of mean sales, not yours.
    """

    def __init__(
        self, loc: Argument = 0.0, scale: Argument = 1.0, *, relative: bool = False
    ) -> None:
        Family.__init__(self, relative, loc=loc, scale=scale)

    def moments(self) -> tuple[Tensor, Tensor]:
        loc, scale = self._values()
        return loc, scale


class HalfNormal(Family):
    """`|N(0, scale²)|`.

    Args:
        scale: the standard deviation before folding. The median is 0.67 of it.
        relative: true uses the model's internal units, such as shares of mean sales, not yours.
    """

    _family = dist.HalfNormal

    def __init__(self, scale: Argument = 1.0, *, relative: bool = False) -> None:
        super().__init__(relative, scale=scale)

    def copy_for(self, param: Param) -> Any:
        if isinstance(self.scale, Param) or param.signs is None or not param.signs.all():
            return super().copy_for(param)
        # On signed coefficients this is a truncated normal, which the fast engines integrate out.
        return Normal(0.0, self.scale, relative=self.relative).copy_for(param)


class _PositiveCauchy(dist.HalfCauchy):
    def log_prob(self, value: Tensor) -> Tensor:
        # The domain keeps values positive; Pyro's own check of that cannot be traced.
        return self.base_dist.log_prob(value) + math.log(2)


class HalfCauchy(Family):
    """`|Cauchy(0, scale)|`.

    Args:
        scale: the median.
        relative: true uses the model's internal units, such as shares of mean sales, not yours.
    """

    _family = _PositiveCauchy

    def __init__(self, scale: Argument = 1.0, *, relative: bool = False) -> None:
        super().__init__(relative, scale=scale)


class StudentT(Family):
    """`loc + scale t`, for a t variable with `df` degrees of freedom.

    Args:
        df: positive. Fewer give heavier tails.
        loc: the centre.
        scale: the width, which nears the standard deviation as `df` grows.
        relative: true uses the model's internal units, such as shares of mean sales, not yours.
    """

    _family = dist.StudentT

    def __init__(
        self, df: Argument, loc: Argument = 0.0, scale: Argument = 1.0, *, relative: bool = False
    ) -> None:
        super().__init__(relative, df=df, loc=loc, scale=scale)


class LogNormal(Family):
    """`exp(N(loc, scale²))`.

    Args:
        loc: the log of the median.
        scale: the standard deviation of the log.
        relative: true uses the model's internal units, such as shares of mean sales, not yours.
    """

    _family = dist.LogNormal

    def __init__(
        self, loc: Argument = 0.0, scale: Argument = 1.0, *, relative: bool = False
    ) -> None:
        super().__init__(relative, loc=loc, scale=scale)


class LogitNormal(Family):
    """`sigmoid(N(loc, scale²))`, between 0 and 1.

    Args:
        loc: the logit of the median.
        scale: the standard deviation of the logit.
    """

    def __init__(self, loc: Argument = 0.0, scale: Argument = 1.0) -> None:
        super().__init__(False, loc=loc, scale=scale)

    def distribution(self) -> dist.Distribution:
        loc, scale = self._values()
        normal = dist.Normal(loc, scale, validate_args=False)
        return dist.TransformedDistribution(normal, dist.SigmoidTransform(), validate_args=False)


class Beta(Family):
    """Density proportional to `x^(a-1) (1-x)^(b-1)`, with mean `a / (a + b)`.

    Args:
        a: positive. A larger one pulls toward 1.
        b: positive. A larger one pulls toward 0.
    """

    _family = dist.Beta

    def __init__(self, a: Argument, b: Argument) -> None:
        super().__init__(False, a=a, b=b)


class Gamma(Family):
    """Density proportional to `x^(shape-1) exp(-rate x)`, with mean `shape / rate`.

    Args:
        shape: positive. Above 1 the density vanishes at zero.
        rate: positive: one over the scale.
        relative: true uses the model's internal units, such as shares of mean sales, not yours.
    """

    _family = dist.Gamma

    def __init__(self, shape: Argument, rate: Argument, *, relative: bool = False) -> None:
        super().__init__(relative, shape=shape, rate=rate)


class InverseGamma(Family):
    """`1 / Gamma(shape, rate)`.

    Args:
        shape: positive. A smaller one gives a heavier tail.
        rate: positive. The mode is `rate / (shape + 1)`.
        relative: true uses the model's internal units, such as shares of mean sales, not yours.
    """

    _power = -1.0

    def __init__(self, shape: Argument, rate: Argument, *, relative: bool = False) -> None:
        super().__init__(relative, shape=shape, rate=rate)

    def distribution(self) -> dist.Distribution:
        shape, rate = self._values()
        power = dist.PowerTransform(rate.new_full((), self._power))
        gamma = dist.Gamma(shape, rate, validate_args=False)
        return dist.TransformedDistribution(gamma, power, validate_args=False)


class RootInverseGamma(InverseGamma):
    """A standard deviation whose square is `InverseGamma(shape, rate)`.

    Args:
        shape: positive. A smaller one gives a heavier tail.
        rate: positive, in the units of the variance.
        relative: true uses the model's internal units, such as shares of mean sales, not yours.
    """

    _power = -0.5


class _ClosedUniform(dist.Uniform):
    def log_prob(self, value: Tensor) -> Tensor:
        # The domain keeps values inside; torch would give -inf to one that rounds onto a limit.
        return 0 * value - (self.high - self.low).log()


class Uniform(Family):
    """Flat between `low` and `high`.

    Args:
        low: the least value, a finite number.
        high: the greatest value, finite and above `low`.
        relative: true uses the model's internal units, such as shares of mean sales, not yours.
    """

    _family = _ClosedUniform

    def __init__(self, low: float, high: float, *, relative: bool = False) -> None:
        if not -math.inf < low < high < math.inf:
            raise ValueError(f"Uniform needs finite low < high, not {low} and {high}.")
        super().__init__(relative, low=low, high=high)
