"""The exact posterior of normal coefficients on a tree, beside a path that all series share.

Messages pass up the tree, and means and draws pass down. A node's value is its parent's plus a
normal deviation. The priors' scales are set at their marginal mode, by MacKay's updates.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.covariance import cluster_sums, identity
from torchdemand.core.curvature import prior_slopes
from torchdemand.core.param import Param, substitute, traced
from torchdemand.core.threads import joined_across_threads
from torchdemand.inference.stores.design import Design, Node

_PIECE = 2_000_000
_PROBES = 24  # draws, which measure how well the upper levels are known
Normal = Callable[..., Tensor]


class Evidence(NamedTuple):
    """A normal likelihood of each node's coefficients and of the common path."""

    rows: Tensor  # [node, column, column + step + 1] precision, that with the path, and linear term
    path: Tensor  # [step, step + 1] the path's own precision and linear term, over all nodes


class Level(NamedTuple):
    """One level's evidence about its parents, once its own deviations are integrated out."""

    about_parent: Evidence
    factor: Tensor  # of I + scale precision scale
    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, evidence: Evidence, centre: Tensor, scale: Tensor) -> "Level":
        """Evidence whose `path` is empty gives none about the path."""
        width, (rows, path) = scale.shape[1], evidence

        def integrated(scale: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
            scaled = scale[..., None] * rows
            inner = scaled[..., :width] * scale[:, None] + identity(width, rows)
            factor = torch.linalg.cholesky_ex(inner).L
            white = torch.linalg.solve_triangular(factor, scaled, upper=False)
            with_path = white[..., width:].flatten(0, 1)
            taken = with_path[:, : len(path)].T @ with_path
            return factor, torch.baddbmm(rows, white[..., :width].mT, white, alpha=-1), taken[None]

        # In pieces that stay in the cache.
        size = max(_PIECE // max(rows[0].numel(), 1), 2)
        pieces = zip(scale.split(size), rows.split(size), strict=True)
        factor, rows, taken = map(
            torch.cat, zip(*(joined_across_threads(integrated, *x) for x in pieces), strict=True)
        )
        path = path - taken.sum(0)
        moved = (centre[:, None] @ rows[..., :-1])[:, 0]
        rows[..., -1] -= moved[:, :width]
        path[:, -1] -= moved[:, width : width + len(path)].sum(0)
        return cls(Evidence(rows, path), factor, centre, scale)

    def pull(self, parent: Tensor, path: Tensor) -> Tensor:
        """The mean deviation over its prior variance, `[node, column, draw]`."""
        rows, width = self.about_parent.rows, self.scale.shape[1]
        return rows[..., -1:] - rows[..., :width] @ parent - rows[..., width:-1] @ path

    def mean(self, parent: Tensor, pull: Tensor) -> Tensor:
        return parent + self.centre[..., None] + self.scale[..., None] ** 2 * pull

    def spread(self, standard: Tensor) -> Tensor:
        """Deviations from the mean, given the parent, from standard normals."""
        return self.scale[..., None] * torch.linalg.solve_triangular(
            self.factor.mT, standard, upper=True
        )

    def freedom(self) -> Tensor:
        """`[node, column]`: the share of the prior variance that the data take away."""
        return self.scale**2 * self.about_parent.rows.diagonal(0, 1, 2)


class Hierarchy:
    """`values` has the present scales, which `solve` moves."""

    def __init__(self, design: Design, steps: int) -> None:
        self.design, self.values, self.width = design, design.values, design.width
        self.nodes, like, end = list(design.nodes), design.offset.double(), design.width
        for param, _ in design.common:
            self.nodes.append(Node(param, 0, slice(end, end := end + param.shape.numel()), True))
        self.steps = steps * bool(design.common)
        self.basis = torch.cat([like.new_zeros(self.steps, 0), *(x for _, x in design.common)], 1)
        counts = [1, *map(len, design.parents)]
        self._zeros = [like.new_zeros(n, self.width if d else end) for d, n in enumerate(counts)]
        read = [traced(lambda x=node.param: x.moments()[1])[1] for node in self.nodes]  # type: ignore[misc]
        self.scales = [p for p in self.values if any(p in each for each in read)]
        self.scales = [
            p for p in self.scales if p.domain.kind != "real" and not (p.fixed or p.auxiliary)
        ]
        self.centres, self.spreads = self._moments(self.values)
        #: The present means of each cluster's parent, and of the common path.
        self.parent, self.path = (
            like.new_zeros(counts[-1], self.width, 1),
            like.new_zeros(self.steps, 1),
        )
        above = self.centres[0][:, : self.width]
        for index, centre in zip(design.parents, self.centres[1:], strict=True):
            self.parent, above = above[index, :, None], above[index] + centre

    def leaves(self, evidence: Evidence, clusters: slice) -> Level:
        return Level.of(evidence, self.centres[-1][clusters], self.spreads[-1][clusters])

    def solve(self, evidence: Evidence, rounds: int) -> float:
        """Find the means and then move the scales, so often. Returns their last change, in logs."""
        change = 0.0
        for round_ in range(max(rounds, 1)):
            generator = torch.Generator().manual_seed(0)

            def normal(*shape: int, generator: torch.Generator = generator) -> Tensor:
                where = {"generator": generator, "device": "cpu", "dtype": torch.float64}
                return torch.randn(*shape, **where).to(self.basis)  # type: ignore[call-overload]

            self.levels = self._ascend(evidence)
            nodes, pulls = self._descend(normal, _PROBES, leaves=False)
            if round_ < rounds:
                change = self._move_scales(pulls)
        self.parent = nodes[-2][self.design.parents[-1], : self.width, :1]
        self.path = self.basis @ nodes[0][0, self.width :, :1]
        self.means = nodes[-1][..., 0]
        return change

    def draws(self, normal: Normal, count: int) -> dict[Param, Tensor]:
        """Independent draws of every node's parameter, `[draw, *shape]`."""
        nodes = self._descend(normal, count, leaves=True)[0]
        found = {x.param: nodes[x.depth][:, x.columns, 1:].permute(2, 0, 1) for x in self.nodes}
        return {param: value.reshape(count, *param.shape) for param, value in found.items()}

    def _moments(self, values: dict[Param, Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        centres, spreads = ([zeros.clone() for zeros in self._zeros] for _ in range(2))
        with substitute(values):
            for param, depth, columns, is_top in self.nodes:
                shape = len(centres[depth]), -1
                centre, spread = (x.expand(param.shape).reshape(shape) for x in param.moments())
                spreads[depth][:, columns] = spread if param.mask is None else spread * param.mask
                centres[depth][:, columns] = centre.detach() * is_top
        return centres, spreads

    def _ascend(self, evidence: Evidence) -> list[Level]:
        levels: list[Level] = []
        for depth in range(len(self.centres) - 1, 0, -1):
            levels.insert(0, Level.of(evidence, self.centres[depth], self.spreads[depth]))
            (rows, path), count = levels[0].about_parent, len(self.centres[depth - 1])
            evidence = Evidence(cluster_sums(rows, self.design.parents[depth - 1], count), path)
        # At the root, the path's coefficients join the others.
        (rows,), path, width = *evidence, self.width
        both = torch.cat([rows, torch.cat([rows[:, width:-1].T, path], 1)])
        to_path = torch.block_diag(identity(width, both), self.basis)
        both = torch.cat([to_path.T @ both[:, :-1] @ to_path, to_path.T @ both[:, -1:]], 1)
        root = Evidence(both[None], both.new_zeros(0, 1))
        return [Level.of(root, self.centres[0], self.spreads[0]), *levels]

    def _descend(
        self, normal: Normal, count: int, leaves: bool
    ) -> tuple[list[Tensor], list[Tensor]]:
        """For each level, its values and its pulls: first at the mean, and then in each draw."""
        parent = self._zeros[0][..., None].expand(-1, -1, count + 1)
        path, nodes, pulls = parent.new_zeros(0, count + 1), [], []
        for depth, level in enumerate(self.levels):
            pulls.append(level.pull(parent, path))
            nodes.append(value := level.mean(parent, pulls[-1]))
            if depth < len(self.design.parents) or leaves:
                value += pad(level.spread(normal(*level.scale.shape, count)), (1, 0))
            if depth == 0:
                path = self.basis @ value[0, self.width :]
            if depth < len(self.design.parents):
                parent = value[self.design.parents[depth], : self.width]
        return nodes, pulls

    def _move_scales(self, pulls: list[Tensor]) -> float:
        if not self.scales:
            return 0.0
        squares = [
            (x.scale * pull[..., 0]) ** 2 for x, pull in zip(self.levels, pulls, strict=True)
        ]
        freedoms = [
            x.freedom() - x.scale**2 * (pull[..., 1:] - pull[..., :1]).square().mean(-1)
            for x, pull in zip(self.levels, pulls, strict=True)
        ]
        with torch.enable_grad():
            raws = [p.domain.unconstrain(self.values[p]).requires_grad_() for p in self.scales]
            pairs = zip(self.scales, raws, strict=True)
            spreads = self._moments(self.values | {p: p.domain.constrain(x) for p, x in pairs})[1]
            logs = torch.cat([x.where(x > 0, 1).log().flatten() for x in spreads])
            found, expected = (
                torch.autograd.grad(
                    logs, raws, torch.cat([x.flatten() for x in each]), True, materialize_grads=True
                )
                for each in (squares, freedoms)
            )
        moved, weights = [], []
        for param, raw, one, other in zip(self.scales, raws, found, expected, strict=True):
            with substitute(self.values):
                slope, curvature = prior_slopes(param, raw)
            other = other.clamp_min(0)
            step = ((one - other + slope) / (one + other + curvature)).clamp(-1, 1)
            self.values[param] = param.domain.constrain(raw.detach() + step)
            moved.append(step.flatten()), weights.append(other.flatten().clamp_max(10))  # type: ignore[func-returns-value]
        self.centres, self.spreads = self._moments(self.values)
        return float((torch.cat(moved).abs() * torch.cat(weights) / 10).max())
