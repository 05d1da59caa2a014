"""A model's terms as one regression for each cluster, whose coefficients lie on a tree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import SERIES, Param, params_of, substitute, traced
from torchdemand.inference.anatomy import Anatomy
from torchdemand.modules.term import Data
from torchdemand.priors.shrinkage import ROOT, TreePrior

_MOST_NUMBERS = 20_000_000  # in the Gram matrices of a free matrix of cross elasticities


class Node(NamedTuple):
    """Where a parameter lies: at a depth, from the root at zero, and in these columns."""

    param: Param
    depth: int
    columns: slice
    is_top: bool  # its prior's mean is its own, and not its parent's value


class Design:
    """What cannot be put in this form is named in `obstacles`, and approximated.

    A term of another form is held at its parameters' `values`, and a prior of another form has its
    present moments. That is good enough for setting the baseline's scales.
    """

    def __init__(self, anatomy: Anatomy, baseline: str, values: dict[Param, Tensor]) -> None:
        model, self.values = anatomy.model, values
        self.batch, self.cluster = model.prepare(anatomy.panel), model.terms[baseline].cluster
        self.nodes: list[Node] = []
        self.obstacles: list[str] = []
        self.holds_terms = False
        self.width, self._features = 0, list[Callable[[Tensor], Tensor]]()
        self._lay_out_tree(model)
        #: The sum of the terms that are held.
        self.offset = torch.zeros_like(self.batch.target)
        #: Root coefficients that add one path to all series: each with its `[step, column]` basis.
        self.common: list[tuple[Param, Tensor]] = []
        for name, term in model.terms.items():
            if name != baseline and not self._add_term(anatomy, name, term, self.batch.terms[name]):
                with substitute(values):
                    self.offset = self.offset + term(self.batch.terms[name])

    def features(self, series: Tensor) -> list[Tensor]:
        """Blocks of `[column, series, period]`."""
        return [of(series) for of in self._features]

    def _lay_out_tree(self, model: Any) -> None:
        """`parents[depth]` has the parent of each node a level further down."""
        panel, self.tree = model.panel, getattr(model, "tree", None)
        cluster = self.cluster.cpu().numpy()
        item = panel.series_item[np.unique(cluster, return_index=True)[1]]
        groups = [group[item] for _, group in self.tree.groups(panel.items)] if self.tree else []
        members = [0 * item, *groups, np.arange(len(item))]
        firsts = [np.unique(each, return_index=True)[1] for each in members[1:]]
        pairs = zip(members, firsts, strict=False)
        self.parents = [torch.from_numpy(above[first]).to(self.cluster) for above, first in pairs]
        self.axes = {SERIES} if (cluster == np.arange(len(cluster))).all() else set()
        self.axes |= {"item"} if (cluster == panel.series_item).all() else set()

    def _add_term(self, anatomy: Anatomy, name: str, term: Any, data: Data) -> bool:
        if name not in anatomy.terms:
            return False
        obstacle = anatomy.sharing_obstacle(name, set(params_of(term).values()))
        if obstacle is None and anatomy.declares(name, "common_basis"):
            self.common += term.common_basis(data)
            return True
        if obstacle is None and anatomy.declares(name, "regressors"):
            parts = term.regressors(data, _MOST_NUMBERS // len(self.parents[-1]))
        elif not (obstacle := anatomy.linear_obstacle(name)) and anatomy.has_fixed_features(name):
            features = term.features(data).expand(-1, *self.offset.shape)
            parts = [(term.coefficient, lambda series: features[:, series])]
        else:
            obstacle, parts = obstacle or f"the features of term {name!r} depend on parameters", []
        for param, _ in parts:
            if not param.has_normal_prior or param.fixed or param.domain.kind != "real":
                obstacle = f"term {name!r} does not have free coefficients with a normal prior"
            elif len(param.shape) > 1 and next(iter(param.dims)) not in self.axes:
                obstacle = (
                    f"term {name!r} does not have coefficients for each of the baseline's paths"
                )
        if obstacle:
            self.obstacles.append(obstacle)
            self.holds_terms = True
            return False
        for param, of_series in parts:
            columns = slice(self.width, self.width + param.shape[-1])
            self.width = columns.stop
            self._features.append(of_series)
            if (nodes := self._nodes_of(param, columns)) is None:
                self.obstacles.append(
                    f"the prior of term {name!r} is not a ridge on the model's tree"
                )
            self.nodes += nodes or [
                Node(param, self._depth(param), columns, not hasattr(param.prior, "rivalry"))
            ]
        return True

    def _depth(self, param: Param) -> int:
        return len(self.parents) * (len(param.shape) > 1)

    def _nodes_of(self, param: Param, columns: slice) -> list[Node] | None:
        """The prior's levels, if each one's mean is its parent's value."""
        prior: Any = param.prior
        chain, depths = [*prior.location_params(), param], [0] * len(prior.location_params())
        if isinstance(prior, TreePrior):
            names = [ROOT, *(self.tree.levels if self.tree else [])]
            depths = [names.index(name) if name in names else -1 for name in prior.level_names]
        depths.append(self._depth(param))
        counts, width = [1, *map(len, self.parents)], param.shape[-1]
        has_locals = any(each.auxiliary for each in params_of(param).values())
        fits = all(x.shape.numel() == counts[d] * width for x, d in zip(chain, depths, strict=True))
        if has_locals or not fits or param.mask is not None or min(np.diff([-1, *depths])) < 1:
            return None
        probe = {
            x: torch.arange(x.shape.numel(), device=x.start.device)
            .to(x.start)
            .sin()
            .reshape(x.shape)
            for x in chain
        }
        if not all(x.has_normal_prior and x.domain.kind == "real" and not x.fixed for x in chain):
            return None
        for parent, child, high, low in zip(chain, chain[1:], depths, depths[1:], strict=False):
            expected = probe[parent].reshape(-1, width)
            for index in self.parents[high:low]:
                expected = expected[index]
            with substitute(self.values | probe):
                centre = child.moments()[0].expand(child.shape).reshape(-1, width)
            if not torch.allclose(centre, expected):
                return None
        centre, read = traced(lambda: chain[0].moments()[0])
        with substitute({x: x.start + 1 for x in read}):  # the top's scale may be learned
            if not torch.equal(chain[0].moments()[0], centre):
                return None
        return [
            Node(x, depth, columns, x is chain[0]) for x, depth in zip(chain, depths, strict=True)
        ]
