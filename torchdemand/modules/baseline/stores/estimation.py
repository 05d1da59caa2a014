"""The maximisation step that sets a `StoreBaseline`'s scales and its stand-ins for censored cells.

An item's mean residual over its stores informs the shared scales, and the stores' deviations from
that mean inform their own scales. On a full panel the two are independent.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.covariance import half_log_det
from torchdemand.core.minimize import minimize
from torchdemand.core.param import Param
from torchdemand.modules.baseline.stores.censoring import drawn_margins, stand_ins
from torchdemand.modules.baseline.stores.covariance import cluster_sums, identity
from torchdemand.modules.baseline.stores.scales import Own, Periods
from torchdemand.modules.term import Data

# A dense density takes cubic time, so the scales are estimated from part of a large panel.
_MOST_PERIODS, _EARLY_SERIES, _MOST_SERIES = 210, 24, 64
_FREE = 10.0  # the variance of a constant that the intercept has taken up


def place_stand_ins(
    term: Any, data: Data, observed: Tensor, residuals: Tensor, noise: Tensor
) -> Tensor:
    """One step of Newton's method. Returns the residuals, with censored demand drawn."""
    lift = term.to_explain(data, term.offset).double()
    residual = torch.where(observed, residuals.mean(0) + lift, 0)
    solved = term.covariance(data, observed).solve(residual[..., None])[..., 0]
    spread = noise * term.own_scales().white(term.smallness.double()).sqrt()
    margin = (lift - term.white(data) * solved) / spread
    placed, at = stand_ins(margin), data["position"]
    placed[0] *= spread
    inside = (at >= 0) & (at < term.stand_ins.shape[-1])
    if term.stand_ins[0].numel() > 1:
        term.stand_ins[..., at[inside]] = placed[..., inside].to(term.stand_ins)
    return residuals + spread * drawn_margins(margin.expand_as(residuals)) * data["censored"]


class Residuals:
    """Draws of the residuals, `[draw, series, period]`, split into means and deviations."""

    def __init__(
        self, term: Any, data: Data, observed: Tensor, residuals: Tensor, noise: Tensor
    ) -> None:
        self.term, self.cluster, clusters = term, term.cluster, term.by_item.shape[0]
        self._by_cluster = partial(cluster_sums, cluster=term.cluster, clusters=clusters)
        last = int(observed.any(0).nonzero().max()) + 1
        recent = slice(max(last - _MOST_PERIODS, 0), last)
        self.periods: Periods = term.periods(data["position"][recent])
        self.depth, self.price = term.depth(data, observed)[:, recent], data["price"][:, recent]
        seen, self.smallness = observed[:, recent], term.smallness.double()
        residuals = torch.where(seen, residuals[..., recent], 0).permute(1, 2, 0)
        self.noise = noise.new_ones(clusters, 1).index_put((self.cluster,), noise)

        # Stores come and go, so the mean is taken with each store's own constant removed.
        weight = (seen / term.own_scales().white(self.smallness))[..., None]
        self.precision = self._by_cluster(weight)
        share = weight / self.precision[self.cluster].clamp_min(1e-12)
        constants = torch.zeros_like(residuals[:, :1])
        for _ in range(10):
            self.means = self._by_cluster(share * (residuals - constants))
            deviations = (residuals - self.means[self.cluster]) * seen[..., None]
            constants = deviations.sum(1, keepdim=True) / seen.sum(1).clamp_min(1)[:, None, None]
        self.stores = self._by_cluster(seen.double())
        # A store that is alone in its period has no deviation from the mean.
        self.deviates = seen & (self.stores[self.cluster] > 1)
        self.deviations = deviations * self.deviates[..., None] / (1 - share).clamp_min(1e-3).sqrt()

    def fit_own_scales(self, steps: int, is_last: bool) -> None:
        """From the deviations, if there are any. The last round looks at more series."""
        if not self.deviates.any():
            return
        term, periods = self.term, self.periods
        usable = self.deviates.any(1).nonzero()[:, 0]
        # Evenly spaced over the items, and within each over its stores.
        count = min(_MOST_SERIES if is_last else _EARLY_SERIES, len(usable))
        usable = usable[self.cluster[usable].argsort(stable=True)]
        chosen = usable[torch.arange(count, device=usable.device) * len(usable) // count]
        rows = self.deviations[chosen] / self.noise[self.cluster[chosen], None]
        price, seen = self.price[chosen].double(), self.deviates[chosen]

        def density(scales: Tensor, persistence: Tensor, log_noise: Tensor) -> Tensor:
            own = Own(*scales, term.by_period(persistence[1]))  # type: ignore[call-arg]
            common, slopes = periods.own(own) + own.offset**2, own.slope * price
            white = own.white(self.smallness[chosen]).expand_as(price)
            with torch.no_grad():
                covariance = torch.baddbmm(common, slopes[:, :, None], slopes[:, None])
                covariance.diagonal(dim1=1, dim2=2).add_(white)

            def inner_product(weights: Tensor) -> Tensor:
                of_slopes = (slopes[:, None] @ weights @ slopes[:, :, None]).sum()
                of_white = (weights.diagonal(dim1=1, dim2=2) * white).sum()
                return (weights.sum(0) * common).sum() + of_slopes + of_white

            of_rows = _normal_log_density(covariance, seen, rows / log_noise.exp(), inner_product)
            return of_rows - seen.sum() * log_noise[0]

        change = _maximise(density, [term.own, term.persistence], price.new_zeros(1), steps).exp()
        # The shared parts keep their size, as multiples of the new noise.
        self.noise = self.noise * change
        term.shared.assign(term.shared.domain.constrain(term.shared.raw) / change.to(term.centre))

    def fit_shared_scales(self, steps: int) -> None:
        """From the means."""
        term, periods, own = self.term, self.periods, self.term.own_scales()
        # The deviations fix the noise, of which the shared scales are multiples.
        white = own.white(self.smallness).where(self.deviates, torch.inf)
        solved = term.assembled(periods, white, self.price, None).own_solve(self.deviations)
        squares = self._by_cluster((solved * self.deviations).mean(2).sum(1))
        count = self._by_cluster(self.deviates.double().sum(1))
        seen = self.stores > 0
        stores = (self.stores.sum(1) / seen.sum(1).clamp_min(1)).clamp_min(1)
        averaged = periods.own(own) / stores[:, None, None] + _FREE
        averaged = averaged + self.precision[..., 0].clamp_min(1e-12).reciprocal().diag_embed()
        # The noise moves in units of about its standard error, as the other coordinates do.
        unit = (1 + (count + seen.sum(1)) / 50).rsqrt()

        def density(common: Tensor, by_item: Tensor, persistence: Tensor, change: Tensor) -> Tensor:
            shared = periods.shared(common * by_item, term.by_period(persistence[0]), self.depth)
            noise = self.noise[:, 0] * (unit * change).exp()
            scaled_means = self.means / noise[:, None, None]
            of_means = _normal_log_density(shared + averaged, seen, scaled_means)
            of_noise = (count + seen.sum(1)) * noise.log() + 0.5 * squares / noise**2
            return of_means - of_noise.sum() - 0.5 * (unit * change).square().sum()

        params = [term.shared, term.by_item, term.persistence]
        _maximise(density, params, torch.zeros_like(count), steps)


def _normal_log_density(
    covariance: Tensor,
    seen: Tensor,
    rows: Tensor,
    inner_product: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """The log density of `[series, period, draw]`, summed over series and averaged over draws.

    `inner_product(weights)` gives Σ weights × covariance in a way that is cheaper to differentiate.
    """
    rows, both = rows * seen[..., None], seen[:, :, None] & seen[:, None]
    with torch.no_grad():
        eye = identity(seen.shape[1], rows)
        factor = torch.linalg.cholesky_ex(covariance.where(both, eye)).L
        inverse = torch.cholesky_inverse(factor)
        solved, draws = inverse @ rows, rows.shape[-1]
        value = -half_log_det(factor).sum() - 0.5 * (solved * rows).sum() / draws
        slope = inverse.baddbmm_(solved, solved.mT, beta=-0.5, alpha=0.5 / draws).mul_(both)
    # The gradient in closed form is much faster than autograd's through the factor.
    linear = inner_product(slope) if inner_product else slope.flatten() @ covariance.flatten()
    linear = linear - (solved * rows).sum() / draws
    return value + linear - linear.detach()


def _maximise(
    density: Callable[..., Tensor], params: list[Param], extra: Tensor, steps: int
) -> Tensor:
    """Maximise `density(*values of params, extra)` plus the log priors. Returns the new `extra`."""
    starts = [*(param.raw.detach().double() for param in params), extra]

    def unpacked(x: Tensor) -> list[Tensor]:
        pieces = x.split([each.numel() for each in starts])
        return [piece.reshape(like.shape) for piece, like in zip(pieces, starts, strict=True)]

    def objective(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            *raws, free = unpacked(leaf := x.detach().requires_grad_())
            values = [p.domain.constrain(raw) for p, raw in zip(params, raws, strict=True)]
            total = density(*values, free)
            for param, raw, value in zip(params, raws, values, strict=True):
                total = total + param.log_prior(value) + param.domain.log_jacobian(raw).sum()
            return -total.detach(), -torch.autograd.grad(total, leaf)[0]

    start = torch.cat([each.flatten() for each in starts])
    found = minimize(objective, start, method="L-BFGS-B", options={"maxiter": steps})[0]
    for param, raw in zip(params, unpacked(found), strict=False):
        param.raw.copy_(raw)
    return unpacked(found)[-1]
