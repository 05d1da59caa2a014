"""The posterior with linear terms' coefficients collapsed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import SERIES, Param, substitute
from torchdemand.core.prior import GaussianPrior
from torchdemand.data.panel import Panel
from torchdemand.inference.collapse.marginal import Marginal
from torchdemand.inference.collapse.structure import Structure
from torchdemand.inference.target import Target, Values
from torchdemand.modules.likelihood import Gaussian
from torchdemand.modules.model import Model
from torchdemand.modules.term import LinearTerm, Term
from torchdemand.priors import Hierarchical


def best_target(
    model: Model, panel: Panel, *, held: Values | None = None, signed: bool = True
) -> Target:
    """The collapsed posterior where the model allows it, and otherwise the plain one.

    With `signed` false, terms that have signed coefficients are not collapsed.
    """
    linear = {
        name: term
        for name, term in (model.terms.items() if _has_normal_errors(model) else [])
        if _is_collapsible(term) and (signed or term.coefficient.signs is None)
    }
    return (
        CollapsedTarget(model, panel, linear, held) if linear else Target(model, panel, held=held)
    )


def _has_normal_errors(model: Model) -> bool:
    kind = type(model.likelihood)
    same = kind.distribution is Gaussian.distribution and kind.log_density is Gaussian.log_density
    return same and model._is_additive()


def _is_collapsible(term: Term) -> bool:
    if not (isinstance(term, LinearTerm) and term._is_linear()):
        return False
    param = term.coefficient
    # A calibration reads the coefficients, and only signed ones are functions of x.
    if term.calibrated and (param.signs is None or not param.signs.all()):
        return False
    return _is_gaussian(param) and (len(param.shape) == 1 or SERIES in param.dims)


def _is_gaussian(param: Param) -> bool:
    return isinstance(param.prior, GaussianPrior) and not param.domain.bounded


@dataclass
class _Level:
    """The local or the shared coefficients: parameters side by side, then sorted free first."""

    params: list[Param]
    rows: np.ndarray
    signs: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, first_row: dict[Param, int]) -> "_Level":
        rows, signs = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for param, first in first_row.items():
            count = param.shape[-1]
            rows.append(first + np.arange(count))
            own = np.zeros(count) if param.signs is None else param.signs.cpu().numpy()
            signs.append(np.broadcast_to(own, count).astype(np.int64))
        order = np.argsort(np.concatenate(signs) != 0, kind="stable")
        return cls(
            list(first_row), np.concatenate(rows)[order], np.concatenate(signs)[order], order
        )


class CollapsedTarget(Target):
    """x holds the nonlinear parameters and scales, and u for the coefficients that need one."""

    def __init__(
        self, model: Model, panel: Panel, linear: dict[str, LinearTerm], held: Values | None
    ) -> None:
        super().__init__(model, panel, held=held)
        self.varying = {
            name: term for name, term in linear.items() if not term._has_fixed_features()
        }
        self.others = {name: term for name, term in model.terms.items() if name not in linear}
        fixed = {name: term for name, term in linear.items() if name not in self.varying}

        # Rows: varying features, the target, fixed features. The target varies with other terms.
        local: dict[Param, int] = {}
        shared: dict[Param, int] = {}
        self.centred: set[Param] = set()
        target_row = sum(term.coefficient.shape[-1] for term in self.varying.values())
        row = 0
        for index, term in enumerate([*self.varying.values(), *fixed.values()]):
            param, row = term.coefficient, row + (index == len(self.varying))
            (local if SERIES in param.dims else shared)[param] = row
            if type(param.prior) is Hierarchical and _is_gaussian(param.prior.mean):
                shared[param.prior.mean] = row
                self.centred.add(param)
            row += param.shape[-1]
        self.local, self.shared = _Level.of(local), _Level.of(shared)
        position = {row: index for index, row in enumerate(self.shared.rows)}
        parents = np.array([position.get(row, -1) for row in self.local.rows], dtype=np.int64)
        structure = Structure(
            target_row,
            self.local.rows,
            self.local.signs,
            parents,
            self.shared.rows,
            self.shared.signs,
        )

        target = self.batch.target
        rows = [
            term.features(self.batch.terms[name]).expand(-1, *target.shape)
            for name, term in fixed.items()
        ]
        stacked = torch.cat([target[None][: not self.others], *rows]).transpose(0, 1)
        self.marginal = Marginal(
            structure, stacked, self.batch.observed, target_row + bool(self.others)
        )
        self._orders = [
            torch.from_numpy(level.order).to(model.device) for level in (self.local, self.shared)
        ]
        self._fixed_moments: dict[int, Tensor] = {}
        first_local, first_shared = self.marginal.first
        self._lay_out(
            [param for param in self.free if param not in local and param not in shared],
            extra_common=len(self.shared.rows) - first_shared,
            extra_local=(len(self.local.rows) - first_local) * len(target),
        )

    def _log_likelihood(self, values: dict[Param, Tensor], pieces: list[Tensor]) -> Tensor:
        inputs = self._inputs(pieces, fill=torch.zeros)
        if not self.model._calibrated:
            return self.marginal.log_density(*inputs)
        density, *built = self.marginal.with_coefficients(*inputs)
        values |= self._named(built)
        return density

    def values(self, x: Tensor, *, draw: bool = True) -> Values:
        values, pieces = self._unpack(x)
        with substitute(values):
            inputs = self._inputs(pieces, torch.randn if draw else torch.zeros)
        values |= self._named(self.marginal.coefficients(*inputs))
        return {name: values[p].expand(len(x), *p.shape) for name, p in self.params.items()}

    def _named(self, built: Sequence[Tensor]) -> dict[Param, Tensor]:
        values = {}
        for level, order, each in zip((self.local, self.shared), self._orders, built, strict=True):
            joined = each.to(self.model.dtype).index_select(-1, order.argsort())
            split = joined.split([param.shape[-1] for param in level.params] or [0], -1)
            for param, value in zip(level.params, split, strict=False):
                # Rounding can leave a value that sits on its bound a hair past it.
                values[param] = value.clamp(param.domain.lower, param.domain.upper)
        return values

    def _inputs(self, pieces: list[Tensor], fill: Callable[..., Tensor]) -> tuple[Tensor, ...]:
        chains, (series, periods) = len(pieces[0]), self.batch.target.shape
        rows = [
            term.features(self.batch.terms[name])
            .expand(chains, -1, series, periods)
            .transpose(0, 1)
            for name, term in self.varying.items()
        ]
        if self.others:
            offset = sum(term(self.batch.terms[name]) for name, term in self.others.items())
            rows.append((self.batch.target - offset).expand(1, chains, series, periods))
        varying = (
            rows[0]
            if len(rows) == 1
            else torch.cat([pieces[0].new_zeros(0, chains, series, periods), *rows])
        )
        likelihood: Gaussian = self.model.likelihood  # type: ignore[assignment]
        noise = likelihood.spread()[..., 0].expand(chains, series)
        local_u = pieces[-1].reshape(chains, series, pieces[-1].shape[-1] // series)
        return varying, noise, self._stack(0, local_u, fill), self._stack(1, pieces[0], fill)

    def _stack(self, index: int, u: Tensor, fill: Callable[..., Tensor]) -> Tensor:
        """loc, scale and u for one level, in its sorted order."""
        level, batch = (self.local, self.shared)[index], u.shape[:-1]
        if not level.params:
            return u.new_zeros(3, *u.shape)
        moments = self._fixed_moments.get(index)
        if moments is None:
            pairs = [self._moments(param) for param in level.params]
            learned = any(param.has_learned_prior for param in level.params)
            shape = batch if learned else (1, *batch[1:])
            columns = (
                torch.cat(
                    [
                        pair[i].expand(*shape, p.shape[-1])
                        for p, pair in zip(level.params, pairs, strict=True)
                    ],
                    -1,
                )
                for i in (0, 1)
            )
            moments = torch.stack(list(columns)).index_select(-1, self._orders[index])
            if not learned:
                self._fixed_moments[index] = moments
        if missing := len(level.rows) - u.shape[-1]:
            u = torch.cat([fill(*batch, missing, dtype=u.dtype, device=u.device), u], -1)
        return torch.cat([moments.expand(2, *u.shape), u[None]])

    def _moments(self, param: Param) -> tuple[Tensor, Tensor]:
        prior = param.prior
        if param in self.centred and isinstance(prior, Hierarchical):
            return param.unit.new_zeros(()), prior.spread().unsqueeze(-2)
        return param.moments()
