"""Passes over minibatches of clusters, which set a store baseline and fit the other terms.

Each minibatch is whitened and reduced to Gram matrices, so time and memory are linear in the
series. For a large panel the result is the fit. Before a sampler it only sets the baseline.
"""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.covariance import identity
from torchdemand.core.param import Param, params_of
from torchdemand.data.panel import Panel
from torchdemand.errors import check_count
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.inference.stores.design import Design
from torchdemand.inference.stores.hierarchy import Evidence, Hierarchy
from torchdemand.modules.baseline.protocol import overrides_form, whitened_baselines
from torchdemand.modules.model import Model
from torchdemand.modules.predictor import is_additive

_TUNING_PASSES, _LEAST_PASSES, _FIRST_ROUNDS = 12, 5, 4
_TOLERANCE = 0.12  # of a posterior standard deviation, for the coefficients' change in a pass
_SCALES_TOLERANCE = 0.1  # in logs
_DRAWS = 250
_SWEEPS, _CHAINS = 15, 4


class Passes:
    """`values` has those of the parameters that are held, and the start of the priors' scales."""

    def __init__(self, model: Model, panel: Panel, values: dict[Param, Tensor]) -> None:
        ((name, baseline),) = whitened_baselines(model).items()
        self.design = Design(Anatomy(model, panel), name, values)
        data = self.design.batch.terms[name]
        self.tuning = baseline.tuning(data, self.design.batch)
        self.hierarchy = Hierarchy(self.design, len(data["position"].unique()))
        self.count, self.change, self.is_settled = 0, float("inf"), False

    def run(self, most: int, progress: Progress) -> None:
        """The last pass learns nothing, so that its evidence is that of the final baseline."""
        progress.phase("passes", most)
        before, hierarchy = None, self.hierarchy
        while self.count < most and not self.is_settled:
            self.count += 1
            rounds = max(_FIRST_ROUNDS - self.count + 1, 1)
            evidence, spread = self.evidence(learning=True)
            moved = max(self.tuning.update(), hierarchy.solve(evidence, rounds))
            if before is not None and hierarchy.width:
                self.change = float(((hierarchy.means - before) / spread).square().mean().sqrt())
            before, is_calm = hierarchy.means, moved < _SCALES_TOLERANCE
            is_calm &= self.change < _TOLERANCE or not hierarchy.width
            self.is_settled = is_calm and self.count >= _LEAST_PASSES
            progress.step({"coefficient_change": min(self.change, 1e3), "scale_change": moved})

    def evidence(self, learning: bool) -> tuple[Evidence, Tensor]:
        """From all minibatches, with each coefficient's standard deviation given its parent."""
        design, hierarchy = self.design, self.hierarchy
        width, steps, clusters = design.width, hierarchy.steps, len(hierarchy.parent)
        rows = hierarchy.basis.new_empty(clusters, width, width + steps + 1)
        path, spread = rows.new_zeros(steps, steps + 1), rows.new_ones(clusters, width)
        for part in self.tuning.minibatches():
            offset = design.offset[part.series]
            blocks = [*design.features(part.series), (part.target - offset)[None]]
            # Days need no more than float32, since their weekly means hold what is ill-conditioned.
            dtype = torch.float32 if part.steps.size > 1 else offset.dtype
            columns = offset.new_empty(*offset.shape, width + 1, dtype=dtype)
            for block, into in zip(blocks, columns.split(list(map(len, blocks)), 2), strict=True):
                into.copy_(block.permute(1, 2, 0))
            gram, pulled = part.products(columns)
            own = torch.cat([gram[:, :-1, :-1], pulled[:, :steps, :-1].mT, gram[:, :-1, -1:]], 2)
            rows[part.clusters] = own
            if steps:
                path += torch.cat([part.precision.sum(0), pulled[..., -1:].sum(0)], 1)
            if not learning:
                continue
            leaves = hierarchy.leaves(Evidence(own, path[:0]), part.clusters)
            parent = hierarchy.parent[part.clusters]
            means = leaves.mean(parent, leaves.pull(parent, hierarchy.path))
            root = leaves.spread(identity(width, own))
            spread[part.clusters] = root.norm(dim=2).clamp_min(1e-3)
            fitted = offset + (columns[..., :-1] @ means[part.cluster].to(columns))[..., 0]
            if steps:
                fitted = fitted + part.steps.spread(hierarchy.path[None])[..., 0]
            part.learn(fitted, pulled[..., :-1] @ root, leaves.freedom().sum(1))
        return Evidence(rows, path), spread


def _starting_values(model: Model) -> dict[Param, Tensor]:
    params = model.params.values()
    return {p: p.domain.constrain(p.raw.detach()) if p.fixed else p.start for p in params}


@torch.no_grad()
def variational_obstacles(model: Model, panel: Panel) -> list[str]:
    """Why `variational` cannot fit this model, as clauses for a message."""
    found = []
    for name, baseline in whitened_baselines(model).items():
        found = Design(Anatomy(model, panel), name, _starting_values(model)).obstacles
        if overrides_form(baseline, "forward", "log_likelihood") or not is_additive(model):
            found.append("the model overrides the formula that it is derived from")
        return found + [f"term {k!r} is calibrated" for k, x in model.terms.items() if x.calibrated]
    return ["the model has no StoreBaseline"]


@torch.no_grad()
def variational(
    model: Model, panel: Panel, progress: Progress, draws: int | None = None, max_passes: int = 25
) -> Result:
    """Independent draws from a normal posterior, with all scales at their marginal mode."""
    if obstacles := variational_obstacles(model, panel):
        raise ValueError(f"Method 'variational' cannot run, as {' and '.join(obstacles)}.")
    count, passes = (
        check_count("draws", _DRAWS if draws is None else draws),
        Passes(model, panel, _starting_values(model)),
    )
    passes.run(check_count("max_passes", max_passes), progress)
    hierarchy, tuning = passes.hierarchy, passes.tuning
    hierarchy.solve(passes.evidence(learning=False)[0], 0)

    def normal(*shape: int) -> Tensor:
        drawn = random.randn(*shape, device=model.device, dtype=torch.float64)
        return (
            drawn
            if count == 1
            else (drawn - drawn.mean(-1, keepdim=True)) * (count / (count - 1)) ** 0.5
        )

    values = _starting_values(model) | hierarchy.values | hierarchy.draws(normal, count)
    values |= {p: x for p, x in _starting_values(model).items() if p.fixed}
    for param, raw in tuning.raws.items():
        spread = tuning.precisions[param].rsqrt().nan_to_num(posinf=0)
        values[param] = param.domain.constrain(
            raw + spread * normal(*param.shape, count).movedim(-1, 0)
        )
    named = {name: param for name, param in model.params.items() if not param.auxiliary}
    drawn = {
        k: values[p].to(model.dtype).expand(1, count, *p.shape).contiguous()
        for k, p in named.items()
    }
    message = (
        f"{passes.count} passes, the last of which moved the coefficients by {passes.change:.2g} "
        "standard deviations" + ". Raise max_passes" * (not passes.is_settled)
    )
    return Result(drawn, Diagnostics(passes.is_settled, message, passes.count))


@torch.no_grad()
def untuned_baselines(model: Model) -> list[str]:
    """The whitened baselines whose scales are all still at their starting values."""
    scales = {name: params_of(model.terms[name]).values() for name in whitened_baselines(model)}
    return [
        name
        for name, params in scales.items()
        if all(torch.allclose(param(), param.start, 1e-4) for param in params if param.fixed)
    ]


@torch.no_grad()
def tune_baseline(model: Model, panel: Panel, progress: Progress) -> None:
    """Set the baseline for a sampler. Terms that passes cannot fit get a short run of their own."""
    baseline: Any
    for baseline in whitened_baselines(model).values():
        if any(param.penalty is not None for param in model.params.values()):
            raise ValueError(
                f"A {type(baseline).__name__} needs priors, not penalties. Use a MovingBaseline."
            )
        passes = Passes(model, panel, _starting_values(model))
        passes.run(_TUNING_PASSES, progress)
        if not passes.design.holds_terms:
            continue
        kernel = Gibbs(model, _CHAINS)
        kernel.start(panel, _SWEEPS)
        for _ in range(_SWEEPS):
            kernel.advance()
        means = {model.params[name]: x.mean(0) for name, x in kernel.values().items()}
        Passes(model, panel, means).run(_TUNING_PASSES, progress)
