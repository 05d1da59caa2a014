"""One interface to both solvers, for a penalty on a batch of problems."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchdemand.core.penalty import require_penalty
from torchdemand.core.threads import in_threads
from torchdemand.errors import choose
from torchdemand.inference.penalized.batched import BatchedSolver
from torchdemand.inference.penalized.descent import gram_path, residual_path
from torchdemand.inference.penalized.problem import Problem
from torchdemand.penalties import L1, Adaptive, AlphaNorm, Box, ElasticNet, Ridge
from torchdemand.penalties.base import Scaled
from torchdemand.penalties.elementwise import Elementwise, threshold_factor

SolverName = Literal["auto", "coordinate", "proximal"]
Solved = tuple[np.ndarray, np.ndarray, np.ndarray]  # β, squares and steps, by problem and strength

_PILOT_RIDGE = 0.01
_HUGE = 1e100


@dataclass(frozen=True)
class Settings:
    """A penalty taken apart, and how to solve with it. Bounds are in the original units."""

    penalty: Any
    lower: Any
    upper: Any
    compiled: bool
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
        device = torch.device(device or "cpu")
        if isinstance(penalty, Box):
            lower, upper = (
                limit.double().cpu().numpy() for limit in (penalty.lower, penalty.upper)
            )
            penalty = penalty.penalty or L1(0.0)
        simple = type(penalty) in (L1, Ridge, ElasticNet, AlphaNorm, Adaptive)
        if choose("solver", solver, {"auto": 0, "coordinate": 1, "proximal": 0}) and not simple:
            raise ValueError(
                f"Coordinate descent takes only the built-in elementwise penalties, not "
                f"{type(penalty).__name__}. Use 'proximal'."
            )
        compiled = solver == "coordinate" or (solver == "auto" and simple and device.type == "cpu")
        return cls(penalty, lower, upper, compiled, device, tolerance, max_steps)

    @property
    def needs_gram(self) -> bool:
        return not self.compiled


class Solver:
    """Follows a path for each problem, starting every point from the one before."""

    def __init__(self, problems: Sequence[Problem], settings: Settings) -> None:
        self.problems, self.settings, self.penalty = problems, settings, settings.penalty
        self.beta = np.zeros((len(problems), len(problems[0].slope)))
        self.lower, self.upper = (
            np.stack([np.where(p.live, limit * p.norm, 0.0) for p in problems])
            for limit in (settings.lower, settings.upper)
        )
        self.weights = np.stack([self._weights(problem) for problem in problems])
        if not settings.compiled:
            parts = (
                np.stack([getattr(p, name) for p in problems])
                for name in ("gram", "slope", "total")
            )
            self.batched = BatchedSolver(*map(self._tensor, parts))

    def strengths(self, ratios: np.ndarray) -> np.ndarray:
        """Falling from the least strength at which the first problem has no penalised column."""
        self.run(np.array([_HUGE]), self.settings.tolerance)
        problem, beta = self.problems[0], self.beta[0]
        slope = problem.slope - problem.times_gram(beta)
        blocked = ((slope > 0) & (beta >= self.upper[0])) | ((slope < 0) & (beta <= self.lower[0]))
        penalty = self.penalty._replace(weights=torch.from_numpy(self.weights[0]))
        return penalty._entry(
            torch.from_numpy(slope * ~blocked), torch.from_numpy(ratios * (1 + 1e-9))
        ).numpy()

    def run(self, strengths: np.ndarray, tolerance: float) -> Solved:
        if not self.settings.compiled:
            points = [self._batched_point(strength, tolerance) for strength in strengths]
            return tuple(np.stack(each, 1) for each in zip(*points, strict=True))  # type: ignore[return-value]
        jobs = range(len(self.problems))
        paths = in_threads([partial(self._descend, job, strengths, tolerance) for job in jobs])
        betas, squares, steps = map(np.stack, zip(*paths, strict=True))
        self.beta = betas[:, -1].copy()
        return betas, squares, steps

    def values(self, betas: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """The first problem's penalty at each point of a path."""
        if not isinstance(self.penalty, Scaled):
            return np.array([float(self.penalty.value(beta)) for beta in self._tensor(betas)])
        penalty = self.penalty._replace(strength=1.0, weights=torch.from_numpy(self.weights[0]))
        return penalty._each(torch.from_numpy(betas)).sum(-1).numpy() * strengths

    def _descend(self, index: int, strengths: np.ndarray, tolerance: float) -> Solved:
        problem = self.problems[index]
        weights = self.weights[index]
        alpha = float(self.penalty.alpha)
        share = self.penalty.share
        threshold = threshold_factor(alpha) * (weights * share) ** (1 / (2 - alpha))
        shape = np.stack(
            [
                weights * share,
                weights * (1 - share),
                threshold,
                self.lower[index],
                self.upper[index],
            ]
        )
        rest = (
            shape,
            alpha,
            np.array(strengths, float),
            self.beta[index],
            float(tolerance),
            self.settings.max_steps,
        )
        if problem.columns is None:
            return gram_path(problem.gram, problem.slope, problem.total, *rest)
        x, y, root = problem.columns
        return residual_path(x.data, x.indices, x.indptr, y, root, problem.norm, *rest)

    def _batched_point(self, strength: float, tolerance: float) -> Solved:
        penalty, each = self.penalty, None
        if isinstance(penalty, Scaled):
            penalty = penalty._replace(strength=strength, weights=self._tensor(self.weights))
            bounded = (
                np.isfinite(self.settings.lower).any() or np.isfinite(self.settings.upper).any()
            )
            bounds = self._tensor(self.lower), self._tensor(self.upper)
            each = penalty._each if isinstance(penalty, Elementwise) else None

            def value(x: Tensor) -> Tensor:
                return penalty._each(x).sum(-1)

            def prox(x: Tensor, step: Tensor) -> Tensor:
                return penalty._prox_within(x, step, bounds) if bounded else penalty.prox(x, step)
        else:

            def value(x: Tensor) -> Tensor:
                return torch.stack(
                    [torch.as_tensor(penalty.value(row), device=x.device).sum() for row in x]
                )

            def prox(x: Tensor, step: Tensor) -> Tensor:
                return torch.stack(
                    [
                        penalty.prox(row, float(s)) if s else row
                        for row, s in zip(x, step, strict=True)
                    ]
                )

        solved = self.batched.solve(
            self._tensor(self.beta), value, prox, each, tolerance, self.settings.max_steps
        )
        self.beta, squares, steps = (result.cpu().numpy() for result in solved)
        return self.beta, squares, steps

    def _weights(self, problem: Problem) -> np.ndarray:
        width = len(problem.slope)
        weights = (
            self.penalty.weights.double().cpu().numpy()
            if isinstance(self.penalty, Scaled)
            else np.ones(1)
        )
        if weights.size not in (1, width):
            raise ValueError(f"The penalty has {weights.size} weights for {width} columns.")
        if isinstance(self.penalty, Adaptive):
            ridge = scipy.sparse.linalg.LinearOperator(
                (width, width), lambda v: problem.times_gram(v) + _PILOT_RIDGE * v, dtype=float
            )
            pilot = scipy.sparse.linalg.cg(ridge, problem.slope, rtol=1e-10)[0]
            weights = weights * self.penalty._from_pilot(torch.from_numpy(pilot)).numpy()
        return weights * np.ones(width)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.settings.device)
