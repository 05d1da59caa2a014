"""The posterior with linear terms' coefficients collapsed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import SERIES, Param, substitute
from torchdemand.core.prior import GaussianPrior
from torchdemand.data.panel import Panel
from torchdemand.inference.collapse.marginal import Marginal
from torchdemand.inference.collapse.program import Program
from torchdemand.inference.collapse.sources import Sources
from torchdemand.inference.collapse.structure import Structure, first_built
from torchdemand.inference.tape import Tape
from torchdemand.inference.target import Target, Values
from torchdemand.modules.likelihood import Gaussian
from torchdemand.modules.media import Media
from torchdemand.modules.model import Model
from torchdemand.modules.response import NANOSECONDS, Spend, side_by_side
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

    def indices(self, moments: Sequence[dict[int, np.ndarray]], u: np.ndarray) -> np.ndarray:
        """Where among the sources each coefficient's loc, scale and u are."""
        pairs = list(zip(self.params, moments, strict=True))
        loc, scale = (
            np.hstack([u[..., :0], *(np.broadcast_to(at[i], p.shape) for p, at in pairs)])
            for i in (0, 1)
        )
        return np.stack([loc[..., self.order], scale[..., self.order], u]).astype(np.uint64, "C")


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
        self._zero = self.batch.target.new_zeros(())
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
        target = self.batch.target
        rows = [
            term.features(self.batch.terms[name]).expand(-1, *target.shape)
            for name, term in fixed.items()
        ]
        stacked = torch.cat([target[None][: not self.others], *rows]).transpose(0, 1)
        first_local, first_shared = first_built(self.local.signs, self.shared.signs)
        self._lay_out(
            [param for param in self.free if param not in local and param not in shared],
            extra_common=len(self.shared.rows) - first_shared,
            extra_local=(len(self.local.rows) - first_local) * len(target),
        )
        self._integrated = first_shared + first_local * len(target)
        likelihood: Gaussian = model.likelihood  # type: ignore[assignment]
        moments = (partial(self._moments, param) for param in (*local, *shared))
        readers = [lambda: [likelihood.spread()], *moments]
        self.sources = Sources(readers, self.params.values(), target)
        structure = self._structure(target_row, first_local, first_shared)
        self.marginal = Marginal(
            structure, stacked, self.batch.observed, target_row + bool(self.others)
        )
        self._places = [
            torch.from_numpy(level.order.argsort()).to(model.device)
            for level in (self.local, self.shared)
        ]
        # Held values may change from one call to the next, which a tape would not see.
        self.program = None if held else self._compile()

    def _compile(self) -> Program | None:
        """The whole gradient as compiled code, if nothing in it needs torch."""
        if not self.marginal.compiled or self.others or self.model._calibrated:
            return None
        media = [
            (term, self.batch.terms[name]["media"])
            for name, term in self.varying.items()
            if isinstance(term, Media)
            and type(term).features is Media.features
            and term._is_compiled()
        ]
        if len(media) != len(self.varying) or len(media) > 1:
            return None
        tape, spend, at = Tape(self.dimension), Spend(np.zeros((0, 0)), 0, False), np.zeros((0, 0))
        try:
            x = tape.inputs[None]
            values, pieces = self._unpack(x)
            with substitute(values):
                prior = self._add_log_prior(self._fixed.value(x), values, pieces)
                rest = x.new_zeros(1, self._integrated)
                sources = tape.slots(self.sources.join(pieces[0], pieces[-1], rest))[0]
                for term, data in media:
                    spend = Spend.of(data, term.lags, *term._form())
                    at = side_by_side(*map(tape.slots, term._settings()))[0]
        except Exception:  # any real fault comes up again in torch
            return None
        structure, data = self.marginal.data
        places = {name: sources[getattr(structure, name)] for name in structure._fields[-3:]}
        prior_at = int(tape.slots(prior)[0])
        return Program(
            tape.finished(),
            prior_at,
            spend,
            at.astype(np.uint64),
            structure._replace(**places),
            data,
            self.marginal.first,
            self.marginal.nanoseconds + NANOSECONDS * spend.padded.size,
        )

    def _structure(self, target_row: int, first_local: int, first_shared: int) -> Structure:
        local, shared, series = self.local, self.shared, len(self.batch.target)
        noise, *moments = self.sources.positions
        # The sources end with x's common u, its local u, and the u of what is integrated out.
        sizes = np.cumsum([self.sizes[0], self.sizes[-1], first_shared, first_local * series])
        u = np.split(self.sources.size + np.arange(sizes[-1]), sizes[:-1])
        local_u = np.hstack([each.reshape(series, len(each) // series) for each in (u[3], u[1])])
        position = {row: index for index, row in enumerate(shared.rows)}
        return Structure(
            target_row,
            local.rows,
            local.signs,
            np.array([position.get(row, -1) for row in local.rows], dtype=np.int64),
            shared.rows,
            shared.signs,
            np.broadcast_to(noise[0], (series, 1))[:, 0].astype(np.uint64),
            local.indices(moments[: len(local.params)], local_u),
            shared.indices(moments[len(local.params) :], np.hstack([u[2], u[0]])),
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
        for level, place, each in zip((self.local, self.shared), self._places, built, strict=True):
            joined = each.to(self.model.dtype).index_select(-1, place)
            split = joined.split([param.shape[-1] for param in level.params] or [0], -1)
            for param, value in zip(level.params, split, strict=False):
                # Rounding can leave a value that sits on its bound a hair past it.
                values[param] = value.clamp(param.domain.lower, param.domain.upper)
        return values

    def _inputs(self, pieces: list[Tensor], fill: Callable[..., Tensor]) -> tuple[Tensor, Tensor]:
        """The varying rows and the sources. `fill` gives the u of what is integrated out."""
        chains, target = len(pieces[0]), self.batch.target
        rows = [term.features(self.batch.terms[name]) for name, term in self.varying.items()]
        if self.others:
            offset = sum(term(self.batch.terms[name]) for name, term in self.others.items())
            rows.append((target - offset).unsqueeze(-3))
        varying = rows[0] if len(rows) == 1 else None
        if varying is None or varying.shape != (chains, varying.shape[-3], *target.shape):
            rows = [row.expand(chains, -1, *target.shape) for row in rows]
            varying = torch.cat([target.new_zeros(chains, 0, *target.shape), *rows], 1)
        rest = fill(chains, self._integrated, dtype=target.dtype, device=target.device)
        return varying, self.sources.join(pieces[0], pieces[-1], rest)

    def _moments(self, param: Param) -> tuple[Tensor, Tensor]:
        if param in self.centred and isinstance(param.prior, Hierarchical):
            return self._zero, param.prior.spread()
        return param.moments()
