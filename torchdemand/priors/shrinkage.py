"""Global-local shrinkage priors, flat or over a tree (Smith and Griffin).

At each level, node ~ N(parent, (scale Π local)²), where the product runs over the node and its
ancestors. The paper's symbols are θ for a group's mean, τ for `scale` and λ for `local`.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor, nn
from torch import distributions as dist

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.core.prior import GaussianPrior, Prior
from torchdemand.data.labels import Label
from torchdemand.data.tree import ProductTree
from torchdemand.priors.families import HalfCauchy, Normal
from torchdemand.priors.nesting import Nesting

ROOT = "all"


class Rayleigh(Prior):
    """A scale whose square is exponential with rate 1/2, which makes a normal into a Laplace."""

    def __init__(self) -> None:
        super().__init__(relative=True)
        self.register_buffer("two", constant(2.0))

    def distribution(self) -> dist.Distribution:
        two = self.get_buffer("two")
        return dist.Weibull(two.sqrt(), two, validate_args=False)


@dataclass
class Level:
    """One level of a global-local prior, below the top.

    `node` holds the level's group means, and is None for the last level, which is the parameter
    itself. `parent` holds the means one level up, and `nesting` says which of them each element
    has. `scale` is the level's global scale, or None if that is fixed. `local` has a scale for each
    element, or is None for a ridge.
    """

    node: Param | None
    parent: Param | None
    nesting: Nesting | None
    scale: Param | None
    local: Param | None


class GlobalLocal(GaussianPrior):
    """The base of the shrinkage priors, which act on standardised features' effects."""

    _local_prior: ClassVar[Any] = None
    fixed_scale: Tensor

    def __init__(self, scale: Prior | float | None = None) -> None:
        super().__init__(relative=True)
        fixed = scale is not None and not isinstance(scale, Prior)
        if fixed and not 0 < scale < np.inf:  # type: ignore[operator]
            raise ValueError(f"{type(self).__name__}'s scale must be positive, not {scale}.")
        self._scale_prior: tuple[Any] = (None if fixed else scale or HalfCauchy(1.0),)
        self.register_buffer("fixed_scale", constant(scale if fixed else 1.0))
        self.levels: list[Level] = []
        self.top: list[Param] = []
        self.nestings: Any = nn.ModuleList()

    def setup(self, param: Param) -> None:
        self._axes = len(param.shape)
        self._add_level("", param.dims, None, None)

    def moments(self, depth: int = -1) -> tuple[Tensor, Tensor]:
        """The prior mean and standard deviation of the parameter, or of a level's group means.

        Args:
            depth: an index into `levels`, broadest first. -1 is the parameter itself.
        """
        return self.centre(depth), self.global_scale(depth) * self.local_scale(depth)

    def centre(self, depth: int = -1) -> Tensor:
        """The mean that each node of a level is shrunk toward: its parent's, or zero.

        Args:
            depth: an index into `levels`, broadest first. -1 is the parameter itself.
        """
        level = self.levels[depth]
        if level.parent is None or level.nesting is None:
            return self.fixed_scale.new_zeros(())
        return level.nesting.down(level.parent())

    def global_scale(self, depth: int = -1) -> Tensor:
        """The scale that all nodes of a level share.

        Args:
            depth: an index into `levels`, broadest first. -1 is the parameter itself.
        """
        scale = self.levels[depth].scale
        return self.fixed_scale if scale is None else scale()[(..., *[None] * self._axes)]

    def local_scale(self, depth: int = -1) -> Tensor:
        """The product of the local scales down to this level.

        Args:
            depth: an index into `levels`, broadest first. -1 is the parameter itself.
        """
        product = self.fixed_scale.new_ones(())
        for index, level in enumerate(self.levels[: depth % len(self.levels) + 1]):
            if level.local is not None:
                inherited = level.nesting.down(product) if index and level.nesting else product
                product = level.local() * inherited
        return product

    def _add_level(
        self,
        suffix: str,
        dims: dict[str, list[Label]],
        parent: Param | None,
        nesting: Nesting | None,
    ) -> Level:
        level = Level(None, parent, nesting, None, None)
        if self._scale_prior[0] is not None:
            level.scale = Param(prior=self._scale_prior[0], signs=1)
            self.add_module(f"scale{suffix}", level.scale)
        if self._local_prior is not None:
            level.local = Param(dims, prior=self._local_prior(), init=1.0, auxiliary=True)
            self.add_module(f"local{suffix}", level.local)
        self.levels.append(level)
        return level

    def location_params(self) -> list[Param]:
        return [*self.top, *(level.node for level in self.levels if level.node is not None)]


class Ridge(GlobalLocal):
    """`β ~ N(0, scale²)`.

    Args:
        scale: for standardised features: a number, or a prior to learn it. None is half-Cauchy(1).
    """


class Lasso(GlobalLocal):
    """`β ~ N(0, (scale local)²)` with `local² ~ Exponential(1/2)`: a Laplace prior.

    Args:
        scale: for standardised features: a number, or a prior to learn it. None is half-Cauchy(1).
    """

    _local_prior = Rayleigh


class Horseshoe(GlobalLocal):
    """`β ~ N(0, (scale local)²)` with half-Cauchy(1) `local`: most near zero, a few left alone.

    Args:
        scale: for standardised features: a number, or a prior to learn it. None is half-Cauchy(1).
    """

    _local_prior = HalfCauchy


class TreePrior(GlobalLocal):
    """The base of the hierarchical shrinkage priors, which `HierarchicalRidge` describes."""

    def __init__(
        self,
        tree: ProductTree | None = None,
        scale: Prior | float | None = None,
        *,
        top: Normal | None = None,
        root: bool = False,
    ) -> None:
        super().__init__(scale)
        if top is not None and not (isinstance(top, Normal) and not [*top.children()]):
            raise ValueError("top must be a Normal with fixed arguments.")
        self.tree = tree
        self.root = root or tree is None
        self._top_prior = (top or Normal(0.0, 1.0),)
        self.level_names = [ROOT] * self.root + (tree.levels if tree else [])

    def setup(self, param: Param) -> None:
        self._axes = len(param.shape)
        members = {axis: param.items.get(axis, labels) for axis, labels in param.dims.items()}
        grouped = [
            axis
            for axis, items in members.items()
            if self.tree and (axis in param.items or self.tree.covers(items))
        ]
        if self.tree and not grouped:
            raise ValueError("No axis of this parameter is labelled by the tree's products.")
        # For each grouped axis and level: the groups' names, and each element's group.
        groupings: dict[str, list[tuple[Any, np.ndarray]]] = {}
        for axis in grouped or [*param.items] or [*members][:1]:
            size = len(members[axis])
            groupings[axis] = [([ROOT], np.zeros(size, np.int64))] * self.root
            groupings[axis] += self.tree.groups(members[axis]) if self.tree else []
            groupings[axis].append((param.dims[axis], np.arange(size)))
        first = param.unit.flatten()[0]
        unit = constant(first if (param.unit == first).all() else 1.0)

        def dims_at(depth: int) -> dict[str, list[Label]]:
            return {
                axis: groupings[axis][depth][0] if axis in groupings else labels
                for axis, labels in param.dims.items()
            }

        depths = range(1, len(self.level_names) + 1)
        for depth in depths:
            parents = [_parents(groupings.get(axis), depth) for axis in param.dims]
            self.nestings.append(Nesting(parents))
        masks = [param.mask]
        for nesting in reversed(self.nestings):
            masks.insert(0, None if param.mask is None else nesting.up(masks[0].double()) > 0)  # type: ignore[union-attr]
        self.mean1 = parent = Param(dims_at(0), prior=self._top_prior[0], unit=unit, mask=masks[0])
        self.top = [parent]
        for depth, nesting in zip(depths, self.nestings, strict=True):
            suffix = "" if depth == depths[-1] else str(depth + 1)
            level = self._add_level(suffix, dims_at(depth), parent, nesting)
            if suffix:
                prior = _GroupMeans(depth - 1, [self])
                parent = Param(dims_at(depth), prior=prior, unit=unit, mask=masks[depth])
                level.node = parent
                self.add_module(f"mean{suffix}", parent)


class HierarchicalRidge(TreePrior):
    """`β ~ N(its group's mean, scale²)`, and likewise each group's mean about its parent's.

    Every axis labelled by the tree's products is grouped, so a matrix has a mean per pair of
    groups. Other axes stay apart. There are no local scales.

    Args:
        tree: the products' groups. Without one, the first axis is a single group.
        scale: each level's global scale: a number, or a prior to learn it. None is half-Cauchy(1).
        top: the prior of the broadest means, a `Normal` with fixed arguments. None is N(0, 1).
        root: put one common mean above the tree's first level.
    """


class HierarchicalLasso(TreePrior):
    """As `HierarchicalRidge`, with the lasso's local scales at every level below the top.

    Args:
        tree: the products' groups. Without one, the first axis is a single group.
        scale: each level's global scale: a number, or a prior to learn it. None is half-Cauchy(1).
        top: the prior of the broadest means, a `Normal` with fixed arguments. None is N(0, 1).
        root: put one common mean above the tree's first level.
    """

    _local_prior = Rayleigh


class HierarchicalHorseshoe(TreePrior):
    """As `HierarchicalRidge`, with the horseshoe's local scales at every level below the top.

    Args:
        tree: the products' groups. Without one, the first axis is a single group.
        scale: each level's global scale: a number, or a prior to learn it. None is half-Cauchy(1).
        top: the prior of the broadest means, a `Normal` with fixed arguments. None is N(0, 1).
        root: put one common mean above the tree's first level.
    """

    _local_prior = HalfCauchy


class _GroupMeans(GaussianPrior):
    """The prior of one level's group means, which depends on the tree prior's other parameters."""

    def __new__(cls, *_: Any) -> "_GroupMeans":
        return super().__new__(cls)  # it is rebuilt by its owner, so records no arguments

    def __init__(self, depth: int, owner: list[GlobalLocal]) -> None:
        super().__init__(relative=True)
        self.depth, self.owner = depth, owner  # in a list, or it would become a submodule

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.owner[0].moments(self.depth)

    def copy_for(self, param: Param) -> "_GroupMeans":
        return self

    def learns_hyperparameters(self) -> bool:
        return True


def _parents(grouping: list[tuple[Any, np.ndarray]] | None, depth: int) -> np.ndarray | None:
    """For each group at this depth, the index of its parent. None if the axis is not grouped."""
    if grouping is None:
        return None
    parents = np.zeros(len(grouping[depth][0]), np.int64)
    parents[grouping[depth][1]] = grouping[depth - 1][1]
    return parents
