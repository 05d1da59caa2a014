"""Setting a `StoreBaseline`'s scales, and its stand-ins for censored periods, before a fit.

This is stochastic EM. Each round draws the other terms by a few Gibbs sweeps, and then maximises
the density of their residuals. An item's mean over its stores speaks for the shared scales, and the
stores' deviations from it for their own. On a full panel those two are independent.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.covariance import half_log_det
from torchdemand.core.param import Param
from torchdemand.data.panel import Panel
from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.hmc.laplace import minimize
from torchdemand.inference.progress import Progress
from torchdemand.inference.target import Values
from torchdemand.modules import Model, StoreBaseline
from torchdemand.modules.baseline.stores.censoring import drawn_margins, stand_ins
from torchdemand.modules.baseline.stores.covariance import identity
from torchdemand.modules.baseline.stores.scales import Own, Periods
from torchdemand.modules.term import Data

_ROUNDS, _CENSORED_ROUNDS, _SWEEPS, _CHAINS = 3, 6, 15, 4
_STEPS = 12
# A dense density takes cubic time, so the scales are read from part of a large panel.
_MOST_PERIODS, _EARLY_SERIES, _MOST_SERIES = 210, 24, 64
_FREE = 10.0  # the variance of a constant that the intercept has taken up


@torch.no_grad()
def tune_baseline(model: Model, panel: Panel, progress: Progress) -> None:
    for name, term in model.terms.items():
        if isinstance(term, StoreBaseline):
            _tune(model, panel, progress, name, term)


def _tune(model: Model, panel: Panel, progress: Progress, name: str, term: Any) -> None:
    if any(param.penalty is not None for param in model.params.values()):
        raise ValueError("A StoreBaseline needs priors, not penalties. Use a MovingBaseline.")
    for param in (each for each in term.children() if isinstance(each, Param)):
        param.assign(param.start)
    term.forget_censoring()
    batch, values = model.prepare(panel), Values()
    data, observed = batch.terms[name], batch.observed
    censored = bool((data["censored"] & observed).any())
    rounds = _CENSORED_ROUNDS if censored else _ROUNDS
    progress.phase("baseline", rounds)
    for later in reversed(range(rounds)):
        kernel = Gibbs(model, _CHAINS)
        kernel.start(panel, _SWEEPS)
        kernel.continue_from(values)
        for _ in range(_SWEEPS):
            kernel.advance()
        values = kernel.values()
        with model.using(values):
            rest = model.without_baseline(batch).expand(_CHAINS, -1, -1).double()
            noise = model.likelihood.spread()[..., 0].double().mean(0)  # type: ignore[operator]
        noise = noise.expand(len(term.cluster))[:, None]
        residuals = batch.target.double() - term.offset - rest
        if censored:
            residuals = _place_stand_ins(term, data, observed, residuals, noise)
        found = _Residuals(term, data, observed, residuals, noise)
        found.maximise(_EARLY_SERIES if later else _MOST_SERIES)
        progress.step({})


def _place_stand_ins(
    term: StoreBaseline, data: Data, observed: Tensor, residuals: Tensor, noise: Tensor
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


class _Residuals:
    """Draws of the residuals, `[draw, series, period]`, split into means and deviations."""

    def __init__(
        self, term: StoreBaseline, data: Data, observed: Tensor, residuals: Tensor, noise: Tensor
    ) -> None:
        self.term, self.cluster, self.clusters = term, term.cluster, term.by_item.shape[0]
        last = int(observed.any(0).nonzero().max()) + 1
        recent = slice(max(last - _MOST_PERIODS, 0), last)
        self.periods: Periods = term.periods(data["position"][recent])
        self.depth, self.price = term.depth(data, observed)[:, recent], data["price"][:, recent]
        seen, self.smallness = observed[:, recent], term.smallness.double()
        residuals = torch.where(seen, residuals[..., recent], 0).permute(1, 2, 0)
        self.noise = noise.new_ones(self.clusters, 1).index_put((self.cluster,), noise)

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
        self.apart = seen & (self.stores[self.cluster] > 1)
        self.deviations = deviations * self.apart[..., None] / (1 - share).clamp_min(1e-3).sqrt()

    def maximise(self, series: int) -> None:
        if self.apart.any():
            self._own_scales(series)
        self._shared_scales()

    def _own_scales(self, series: int) -> None:
        term, periods = self.term, self.periods
        usable = self.apart.any(1).nonzero()[:, 0]
        # Evenly spaced over the items, and within each over its stores.
        count = min(series, len(usable))
        usable = usable[self.cluster[usable].argsort(stable=True)]
        chosen = usable[torch.arange(count, device=usable.device) * len(usable) // count]
        rows = self.deviations[chosen] / self.noise[self.cluster[chosen], None]
        price, seen = self.price[chosen].double(), self.apart[chosen]

        def density(scales: Tensor, persistence: Tensor, log_noise: Tensor) -> Tensor:
            own = Own(*scales, term.by_period(persistence[1]))  # type: ignore[call-arg]
            common, slopes = periods.own(own) + own.offset**2, own.slope * price
            white = own.white(self.smallness[chosen]).expand_as(price)
            with torch.no_grad():
                covariance = torch.baddbmm(common, slopes[:, :, None], slopes[:, None])
                covariance.diagonal(dim1=1, dim2=2).add_(white)

            def along(weights: Tensor) -> Tensor:
                of_slopes = (slopes[:, None] @ weights @ slopes[:, :, None]).sum()
                of_white = (weights.diagonal(dim1=1, dim2=2) * white).sum()
                return (weights.sum(0) * common).sum() + of_slopes + of_white

            scaled = rows / log_noise.exp()
            return _normal(covariance, seen, scaled, along) - seen.sum() * log_noise[0]

        change = _climb(density, [term.own, term.persistence], price.new_zeros(1)).exp()
        # The shared parts keep their size, as multiples of the new noise.
        self.noise = self.noise * change
        term.shared.assign(term.shared.domain.constrain(term.shared.raw) / change.to(term.centre))

    def _shared_scales(self) -> None:
        term, periods, own = self.term, self.periods, self.term.own_scales()
        # The deviations fix the noise, of which the shared scales are multiples.
        white = own.white(self.smallness).where(self.apart, torch.inf)
        solved = term.assembled(periods, white, self.price, None).own_solve(self.deviations)
        squares = self._by_cluster((solved * self.deviations).mean(2).sum(1))
        count = self._by_cluster(self.apart.double().sum(1))
        seen = self.stores > 0
        stores = (self.stores.sum(1) / seen.sum(1).clamp_min(1)).clamp_min(1)
        averaged = periods.own(own) / stores[:, None, None] + _FREE
        averaged = averaged + self.precision[..., 0].clamp_min(1e-12).reciprocal().diag_embed()
        # The noise moves in units of about its standard error, as the other coordinates do.
        unit = (1 + (count + seen.sum(1)) / 50).rsqrt()

        def density(common: Tensor, by_item: Tensor, persistence: Tensor, change: Tensor) -> Tensor:
            shared = periods.shared(common * by_item, term.by_period(persistence[0]), self.depth)
            noise = self.noise[:, 0] * (unit * change).exp()
            of_means = _normal(shared + averaged, seen, self.means / noise[:, None, None])
            of_noise = (count + seen.sum(1)) * noise.log() + 0.5 * squares / noise**2
            return of_means - of_noise.sum() - 0.5 * (unit * change).square().sum()

        _climb(density, [term.shared, term.by_item, term.persistence], torch.zeros_like(count))

    def _by_cluster(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.clusters, *values.shape[1:]).index_add_(
            0, self.cluster, values
        )


def _normal(
    covariance: Tensor, seen: Tensor, rows: Tensor, along: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """The log density of `[series, period, draw]`, summed over series and averaged over draws.

    `along(weights)` is Σ weights × covariance, from parts whose gradients cost less than its own.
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
    linear = along(slope) if along else slope.flatten() @ covariance.flatten()
    linear = linear - (solved * rows).sum() / draws
    return value + linear - linear.detach()


def _climb(density: Callable[..., Tensor], params: list[Param], extra: Tensor) -> Tensor:
    """Climb `density(*the parameters' values, extra)` and their priors. Returns the new `extra`."""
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
    found = minimize(objective, start, method="L-BFGS-B", options={"maxiter": _STEPS})[0]
    for param, raw in zip(params, unpacked(found), strict=False):
        param.raw.copy_(raw)
    return unpacked(found)[-1]
