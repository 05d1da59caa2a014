"""One interface to coordinate descent and to proximal gradient, for a batch of problems."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchdemand.core.jit.compiled import enabled
from torchdemand.core.penalty import require_penalty, total_value
from torchdemand.core.threads import in_threads
from torchdemand.errors import choose
from torchdemand.inference.penalized.batched import BatchedPenalty, BatchedSolver
from torchdemand.inference.penalized.descent import gram_path, residual_path
from torchdemand.inference.penalized.problem import Problem
from torchdemand.penalties import L1, Adaptive, Box
from torchdemand.penalties.base import Scaled, box_like, is_built_in, replaced
from torchdemand.penalties.elementwise import Elementwise, threshold_factor

SolverName = Literal["auto", "coordinate", "proximal"]
Solved = tuple[np.ndarray, np.ndarray, np.ndarray]  # β, RSS and steps, by problem and strength

_PILOT_RIDGE = 0.01
_INFINITE_STRENGTH = 1e100


@dataclass(frozen=True)
class Settings:
    """A penalty, its bounds in the original units, and the solver to use."""

    penalty: Any
    lower: Any
    upper: Any
    box: Box | None  # the user's `Box` around the penalty, if there was one
    built_in: bool  # no subclass overrides a `value` or a `prox`
    compiled: bool  # coordinate descent, and not proximal gradient
    device: torch.device
    tolerance: float
    max_steps: int

    @classmethod
    def of(
        cls, penalty: Any, solver: SolverName, device: Any, tolerance: float, max_steps: int
    ) -> "Settings":
        require_penalty(penalty)
        lower: Any = -np.inf
        upper: Any = np.inf
        device, name = torch.device(device or "cpu"), type(penalty).__name__
        box = penalty if isinstance(penalty, Box) else None
        if box is not None:
            lower, upper = (limit.double().cpu().numpy() for limit in (box.lower, box.upper))
            penalty = box.penalty or L1(0.0)
        built_in = is_built_in(penalty, Scaled) and (box is None or is_built_in(box, Box))
        simple = built_in and isinstance(penalty, Elementwise)
        if choose("solver", solver, {"auto": 0, "coordinate": 1, "proximal": 0}) and not simple:
            name = type(penalty).__name__ if is_built_in(box, Box) else name
            raise ValueError(
                f"Coordinate descent takes only the built-in elementwise penalties, not {name}. "
                "Use 'proximal'."
            )
        is_fast = simple and device.type == "cpu" and enabled()
        compiled = solver == "coordinate" or (solver == "auto" and is_fast)
        return cls(penalty, lower, upper, box, built_in, compiled, device, tolerance, max_steps)


class Solver:
    """Follows a path for each problem, starting every point from the one before."""

    def __init__(self, problems: Sequence[Problem], settings: Settings) -> None:
        self.problems, self.settings, self.penalty = problems, settings, settings.penalty
        self.beta = np.zeros((len(problems), len(problems[0].slope)))
        self.lower = np.stack([np.where(p.live, settings.lower * p.norm, 0.0) for p in problems])
        self.upper = np.stack([np.where(p.live, settings.upper * p.norm, 0.0) for p in problems])
        self.weights = np.stack([self._weights(problem) for problem in problems])
        if not settings.compiled:
            parts = map(np.stack, zip(*((p.gram, p.slope, p.total) for p in problems), strict=True))
            self.batched = BatchedSolver(*map(self._tensor, parts))

    def strengths(self, ratios: np.ndarray) -> np.ndarray:
        """A path's strengths, from the least that zeroes all of the first problem's penalised β."""
        self.run(np.array([_INFINITE_STRENGTH]))
        problem, beta = self.problems[0], self.beta[0]
        slope = problem.slope - problem.times_gram(beta)
        blocked = ((slope > 0) & (beta >= self.upper[0])) | ((slope < 0) & (beta <= self.lower[0]))
        penalty = replaced(self.penalty, weights=torch.from_numpy(self.weights[0]))
        gradient = torch.from_numpy(slope * ~blocked)
        return penalty.path_strengths(gradient, torch.from_numpy(ratios * (1 + 1e-9))).numpy()

    def run(self, strengths: np.ndarray) -> Solved:
        if not self.settings.compiled:
            points = map(self._proximal_point, strengths)
            return tuple(np.stack(each, 1) for each in zip(*points, strict=True))  # type: ignore[return-value]
        indices = range(len(self.problems))
        paths = in_threads([partial(self._coordinate_path, i, strengths) for i in indices])
        betas, squares, steps = map(np.stack, zip(*paths, strict=True))
        self.beta = betas[:, -1].copy()
        return betas, squares, steps

    def values(self, betas: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """The first problem's penalty at each point of a path."""
        if not self.settings.built_in:
            pairs = zip(self._tensor(betas), strengths, strict=True)
            return np.array([float(total_value(self._penalty_for(0, s), x)) for x, s in pairs])
        penalty = replaced(self.penalty, strength=1.0, weights=torch.from_numpy(self.weights[0]))
        return penalty.value_by_element(torch.from_numpy(betas)).sum(-1).numpy() * strengths

    def _coordinate_path(self, index: int, strengths: np.ndarray) -> Solved:
        problem, weights = self.problems[index], self.weights[index]
        alpha, share = float(self.penalty.alpha), self.penalty.share
        power, ridge = weights * share, weights * (1 - share)
        threshold = threshold_factor(alpha) * power ** (1 / (2 - alpha))
        constants = np.stack([power, ridge, threshold, self.lower[index], self.upper[index]])
        limits = float(self.settings.tolerance), self.settings.max_steps
        rest = constants, alpha, np.array(strengths, float), self.beta[index], *limits
        if problem.columns is None:
            return gram_path(problem.gram, problem.slope, problem.total, *rest)
        x, y, sums = problem.columns
        return residual_path(x.data, x.indices, x.indptr, y, sums, problem.norm, *rest)

    def _proximal_point(self, strength: float) -> Solved:
        start = self._tensor(self.beta.clip(self.lower, self.upper))
        limits = self.settings.tolerance, self.settings.max_steps
        solved = self.batched.solve(start, self._batched_penalty(strength), *limits)
        self.beta, squares, steps = (result.cpu().numpy() for result in solved)
        return self.beta, squares, steps

    def _batched_penalty(self, strength: float) -> BatchedPenalty:
        """A built-in penalty takes all problems at once. Any other is called for each in turn."""
        if self.settings.built_in:
            penalty = replaced(self.penalty, strength=strength, weights=self._tensor(self.weights))
            bounded = np.isfinite(np.append(self.settings.lower, self.settings.upper)).any()
            bounds = self._tensor(self.lower), self._tensor(self.upper)
            shrink = partial(penalty.prox_within, bounds=bounds) if bounded else penalty.prox
            by_element = penalty.value_by_element if isinstance(penalty, Elementwise) else None
            return BatchedPenalty(lambda x: penalty.value_by_element(x).sum(-1), shrink, by_element)
        penalties = [self._penalty_for(i, strength) for i in range(len(self.problems))]

        def prox(x: Tensor, step: Tensor) -> Tensor:
            trios = zip(penalties, x, step, strict=True)
            return torch.stack([penalty.prox(row, float(s)) for penalty, row, s in trios])

        return BatchedPenalty(lambda x: torch.stack(list(map(total_value, penalties, x))), prox)

    def _penalty_for(self, index: int, strength: float) -> Any:
        """The penalty with its strength, weights and bounds, on the scale of one problem."""
        penalty, box = self.penalty, self.settings.box
        if isinstance(penalty, Scaled):
            weights = self._tensor(self.weights[index])
            penalty = replaced(penalty, strength=strength, weights=weights)
        bounds = self.lower[index], self.upper[index]
        return penalty if box is None else box_like(box, penalty, *bounds)

    def _weights(self, problem: Problem) -> np.ndarray:
        """The penalty's weight on each column. The adaptive lasso's come from a ridge pilot fit."""
        width = len(problem.slope)
        if not isinstance(self.penalty, Scaled):
            return np.ones(width)
        weights = self.penalty.weights.double().cpu().numpy()
        if weights.size not in (1, width):
            raise ValueError(f"The penalty has {weights.size} weights for {width} columns.")
        if isinstance(self.penalty, Adaptive):
            ridge = scipy.sparse.linalg.LinearOperator(
                (width, width), lambda v: problem.times_gram(v) + _PILOT_RIDGE * v, dtype=float
            )
            pilot = torch.from_numpy(scipy.sparse.linalg.cg(ridge, problem.slope, rtol=1e-10)[0])
            size = pilot.abs().clamp_min(1e-8 * pilot.abs().max() + 1e-100)
            weights = weights * (size**-self.penalty.power).numpy()
        return weights * np.ones(width)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.settings.device)
