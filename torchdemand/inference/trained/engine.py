"""From trained values to a result with draws."""

from dataclasses import replace

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.component import copy_of
from torchdemand.core.jit.compiled import falling_back
from torchdemand.core.overrides import overrides
from torchdemand.core.param import undeclared_weights
from torchdemand.core.runtime import first_order, unvalidated
from torchdemand.core.threads import one_thread
from torchdemand.data.panel import Panel
from torchdemand.errors import listing
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.best_target import best_target
from torchdemand.inference.collapse.target import CollapsedTarget
from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.gibbs.plan import gibbs_obstacles
from torchdemand.inference.hmc.hamiltonian import Hamiltonian
from torchdemand.inference.hmc.kernel import HMC
from torchdemand.inference.hmc.laplace import marginal_mode
from torchdemand.inference.mcmc.sampling import Stopping, sample
from torchdemand.inference.optimize.weights import frozen
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import CAVEATS, Diagnostics, Result
from torchdemand.inference.stores.engine import tune_baseline, untuned_baselines
from torchdemand.inference.target import Target, Values
from torchdemand.inference.trained.normal import Normal, normal_near
from torchdemand.inference.trained.own_loss import OwnLossTarget, has_own_loss
from torchdemand.modules.baseline.protocol import whitened_baselines
from torchdemand.modules.model import Model

_MOST_DIMENSIONS = 3000
_ROUGH_STEPS = 30  # of each climb without a Hessian, which is far slower than one with it
_DRAWS, _CHUNK, _CHAINS = 1000, 50, 4
_SHORT = Stopping(warmup=100, min_ess=200, max_rhat=1.03, max_draws=2000)
_MISFIT = 0.25  # the median error in the log density, for each dimension


@falling_back
@random.redirected(False)
@torch.no_grad()
def laplace_result(model: Model, correct: bool | None) -> Result:
    """Draws for `model.panel`. A store baseline that was not trained is tuned in place."""
    _refuse_penalties(model)
    trained = {name: param().clone() for name, param in model.params.items()}
    notes, own_loss = [], has_own_loss(model)
    with one_thread(keep=True), first_order(), unvalidated(), frozen(model):
        _refuse_size(_target(model))
        if _needs_tuning(model):
            tune_baseline(model, model.panel, Progress())
            notes += ["The baseline's scales were set as td.fit sets them"]
        target = _target(copy_of(model).double())
        x = marginal_mode(target, _ROUGH_STEPS, start=_start(target))
        target = OwnLossTarget(target) if own_loss else target
        normal = normal_near(target, x)
        if not own_loss if correct is None else correct:
            result = _corrected(target, normal)
        else:
            result = _uncorrected(target, normal)
    result = _in_dtype(result, model.dtype)
    held = [name for name, param in model.params.items() if param.fixed and not param.auxiliary]
    if points := [*undeclared_weights(model), *held]:
        notes += [f"The values of {listing(points)} are point estimates"]
    of = " of the model's own loss" * own_loss
    parts = [f"a Laplace approximation{of} {_place(normal)}", result.diagnostics.message]
    message = ". ".join([", ".join(parts), *_distance(model, trained, result), *notes])
    converged = result.diagnostics.converged and not normal.flat
    diagnostics = replace(result.diagnostics, converged=converged, message=message)
    return replace(result, diagnostics=diagnostics)


def _refuse_penalties(model: Model) -> None:
    penalized = [name for name, param in model.params.items() if param.penalty is not None]
    if penalized or overrides(model, Model, "penalty"):
        raise ValueError(
            f"laplace=True cannot take the penalty on {listing(penalized) or 'this model'}. Give "
            "a prior in its place, or add a smooth penalty in the model's `loss`. For a penalised "
            "estimate, use td.fit(model, panel)."
        )


def _refuse_size(target: Target) -> None:
    if (count := target.dimension - target.unsearched) > _MOST_DIMENSIONS:
        raise ValueError(
            f"laplace=True needs a dense Hessian, and this model has {count:,} dimensions, above "
            f"the limit of {_MOST_DIMENSIONS:,}. Use td.fit(model, panel), which needs none."
        )


def _needs_tuning(model: Model) -> bool:
    """Training cannot place the stand-ins for censored cells, or set those of counts in full."""
    batch = model.prepare(model.panel)
    flags = [batch.terms[name].get("censored") for name in whitened_baselines(model)]
    censored = any((each & batch.observed).any() for each in flags if each is not None)
    censored |= any(not getattr(x, "is_normal", True) for x in whitened_baselines(model).values())
    return censored or bool(untuned_baselines(model))


def _target(model: Model) -> Target:
    target = best_target(model, model.panel)
    # A loss may read coefficients that this would integrate out.
    if isinstance(target, CollapsedTarget) and has_own_loss(model):
        return Target(model, model.panel)
    return target


def _start(target: Target) -> Tensor:
    """The trained values, but no deeper in a funnel than float64 can climb out of."""
    x = target.position({name: param()[None] for name, param in target.params.items()})
    declared = target.start()
    return torch.where(x.isfinite(), x, declared).clamp(declared - 8, declared + 8)


class _FromNormal(HMC):
    """HMC that starts from the approximation's draws, and takes it as the metric."""

    def __init__(self, target: Target, normal: Normal) -> None:
        super().__init__(target.model)
        self.target, self.normal = target, normal

    def start(self, panel: Panel, warmup: int) -> None:
        normal, self._kept = self.normal, []
        x = normal.draw(_CHAINS if self.target.program is None else 2 * _CHAINS)
        self.chains = Hamiltonian(self.target, x, normal.mode, normal.metric, warmup)


class _GibbsFromNormal(Gibbs):
    """For the models with exact blocks, whose sweeps cost far less than trajectories."""

    def __init__(self, target: Target, normal: Normal) -> None:
        super().__init__(target.model, _CHAINS)
        self.first = target.values(normal.draw(_CHAINS))

    def start(self, panel: Panel, warmup: int) -> None:
        super().start(panel, warmup)
        self.continue_from({name: x.clone() for name, x in self.first.items()})


def _corrected(target: Target, normal: Normal) -> Result:
    model = target.model
    exact = not has_own_loss(model) and gibbs_obstacles(Anatomy(model, model.panel)) == []
    kernel = (_GibbsFromNormal if exact else _FromNormal)(target, normal)
    result = sample(kernel, model.panel, _SHORT, Progress())
    found = result.diagnostics.message.replace("Allow more draws", "Use td.fit")
    found = found.replace("Raise target_accept", "Use td.fit, and raise target_accept")
    message = f"corrected by short {'Gibbs' if exact else 'HMC'} chains from its draws: {found}"
    return replace(result, diagnostics=replace(result.diagnostics, message=message))


def _uncorrected(target: Target, normal: Normal) -> Result:
    x, params = normal.draw(_DRAWS), target.params
    chunks = [target.values(part) for part in x.split(_CHUNK)]
    draws = {
        name: param.unwrapped(torch.cat([chunk[name] for chunk in chunks])[None])
        for name, param in params.items()
        if not param.auxiliary
    }
    density = target.value_and_grad(torch.cat([normal.mode, x[:_CHUNK]]))[0]
    expected = 0.5 * normal.metric.whiten(x[:_CHUNK] - normal.mode).square().sum(-1)
    misfit = (density[0] - density[1:] - expected).abs().nan_to_num(torch.inf).median()
    # An angle, such as a season's peak, can have several modes.
    is_poor = misfit > 1 + _MISFIT * len(normal.metric.dense)
    is_poor |= any(param.period and not param.fixed for param in params.values())
    risk = "the intervals of weakly measured effects may be too narrow"
    if is_poor:
        risk = "its intervals are unsound, as a normal does not describe this posterior"
    message = f"uncorrected, so {risk}. Use correct=True"
    caveat = f"The Laplace approximation is {message}"
    diagnostics = Diagnostics(normal.is_at_mode and not is_poor, message, 0)
    return Result(draws, diagnostics, details={CAVEATS: [caveat]})


def _in_dtype(result: Result, dtype: torch.dtype) -> Result:
    def cast(values: Values) -> Values:
        return {name: x.to(dtype) for name, x in values.items()}

    draws = cast(result.draws)
    if broken := [name for name, x in draws.items() if not x.isfinite().all()]:
        raise ValueError(f"Nothing bounds {listing(broken)}. Give a tighter prior, or use td.fit.")
    return replace(result, draws=draws, traces=cast(result.traces), moments=cast(result.moments))


def _place(normal: Normal) -> str:
    if normal.flat:
        return f"with {normal.flat} direction(s) that neither the data nor a prior bounds"
    if normal.bent:
        return f"at no mode, with {normal.bent} direction(s) of negative curvature"
    return "at a mode" if normal.is_at_mode else f"{normal.gap:.2g} sd short of a mode"


def _distance(model: Model, trained: Values, result: Result) -> list[str]:
    """How far the trained values lie from the draws, in the parameter where that is most."""
    far = {}
    for name, draws in result.draws.items():
        param = model.params[name]
        flat = draws.reshape(-1, param.shape.numel())[:, param.entries]
        if param.fixed or param.period or not flat.numel():
            continue
        miss = trained[name].flatten()[param.entries] - flat.median(0).values
        far[name] = float((miss / flat.std(0)).abs().nan_to_num(0, 0).max())
    return [
        f"Training had stopped up to {far[name]:.1f} sd from the draws' median, in {name!r}"
        for name in sorted(far, key=far.__getitem__)[-1:]
    ]
