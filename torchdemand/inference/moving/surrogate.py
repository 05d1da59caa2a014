"""The posterior of a moving baseline under errors that are not normal.

A surrogate has normal errors of one width for each series, and pseudo-data chosen so that its
posterior for the path is close to the true one. The path's coordinates are the standard normals z
behind a draw from that posterior, by Matheron's rule. The density is then

    N(z) x the surrogate's marginal likelihood x Π true likelihood / surrogate likelihood,

which is exact for any pseudo-data. With good ones the product is nearly constant, so that the
sampler moves almost as freely as if the path had been integrated out.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import Param, substitute
from torchdemand.core.runtime import first_order
from torchdemand.core.state_space import process
from torchdemand.core.state_space.batched import simulate, split_settings
from torchdemand.core.state_space.process import LEVEL, PASSING, PERSISTENCE, SMOOTH, TREND, WHITE
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.compiled.tape.recording import Tape
from torchdemand.inference.moving.other_errors import Copies, OtherErrors
from torchdemand.inference.moving.target import MovingTarget
from torchdemand.inference.target import Values
from torchdemand.modules.likelihoods.link import error_variance

_WIDER = 1.1  # a heavy-tailed error says as much as a normal one of about this many scales


class SurrogateTarget(MovingTarget):
    """x ends with z: every cell's error, and then a row for each copy of the process."""

    refinements = 3

    def __init__(self, anatomy: Anatomy, batch: Any, held: Values | None) -> None:
        super().__init__(anatomy, batch, held)
        likelihood, target = self.model.likelihood, self.batch.target
        self.usual = target.new_tensor(likelihood.scale.level)[:, None]
        working = likelihood._predictor_at(target)
        self.pseudo = torch.where(self.batch.observed, working, self.usual * self.data["size"])
        self.everywhere = torch.ones_like(self.batch.observed)
        self.grid = self.term.grid(self.data, self.everywhere)[0]
        # Skip the baseline, since the normal prior on z already accounts for it.
        self.calibrated_terms = [term for term in self.calibrated_terms if term is not self.term]

    def _extra_coordinates(self) -> tuple[int, int]:
        self.free = [param for param in self.free if param is not self.term.latent]
        series, periods = self.batch.target.shape
        self.copies = series + self.term.shares * (int(self.term.cluster.max()) + 1)
        self.unsearched = series * periods + self.copies * (3 * periods + 1 + self.term.seasons)
        return 0, self.unsearched

    def refine(self, x: Tensor) -> None:
        """Move the pseudo-data to where the surrogate's slope at x's path is the likelihood's."""
        values, pieces = self.unpack(self.unconstrained(x)[0])
        with substitute(values), first_order(False):
            error = self._conditioned(pieces[-1])[1]
            width = self._width()[..., None] * self.data["size"]
            predictor = self.pseudo - width * error
            with torch.enable_grad():
                density = self._cell_densities(predictor.requires_grad_()).sum()
                (slope,) = torch.autograd.grad(density, predictor)
        self.pseudo = (predictor.detach() + width**2 * slope)[0]
        self._discard_program()

    def _left_out(self, pieces: list[Tensor], draw: bool) -> dict[Param, Tensor]:
        residual, error = self._conditioned(pieces[-1])
        return {self.term.latent: residual - self._width()[..., None] * error}

    def _log_likelihood(self, values: dict[Param, Tensor], pieces: list[Tensor]) -> Tensor:
        residual, error = self._conditioned(pieces[-1])
        marginal = self.term.log_density(self.data, residual, self.everywhere, self._settings())
        return marginal + self._log_weight(error)

    def _width(self) -> Tensor:
        """The standard deviation of the surrogate's errors, in units of the size, by series."""
        likelihood: Any = self.model.likelihood
        if self.term.noise_size(self.data) is not None:
            width = _WIDER * likelihood.spread()[..., 0]
        else:
            width = (0.5 * error_variance(likelihood, self.usual).log().mean(-2)).exp()
        return width.expand(*width.shape[:-1], len(self.usual))

    def _settings(self) -> Tensor:
        """The process's settings, with the surrogate's errors added to its white noise."""
        own, shared, nugget = split_settings(self.term.settings())
        noise = (nugget**2 + self._width() ** 2).sqrt()
        shrunk = own[..., LEVEL:PERSISTENCE] * (nugget / noise)[..., :1] ** 2
        return torch.cat([own[..., :LEVEL], shrunk, own[..., PERSISTENCE:], shared, noise], -1)

    def _loadings(self) -> Tensor:
        """`[chain, copy, loading]`, as `other_errors` lays them out."""
        own, shared, nugget = split_settings(self.term.settings())
        spectra = torch.from_numpy(process.yearly_spectra(self.term.seasons)).to(self.pseudo)

        def rows(v: Tensor, size: Tensor) -> Tensor:
            first = v[..., [WHITE, LEVEL, PASSING, TREND]].sqrt()[..., None, :] * size[..., None]
            waves = (v[..., SMOOTH:TREND] @ spectra).sqrt()[..., None, :] * size[..., None]
            persistence = v[..., None, PERSISTENCE:].expand_as(first[..., :1])
            return torch.cat([first, persistence, waves], -1)

        clusters = self.copies - len(self.usual)
        of_clusters = [rows(shared, self.pseudo.new_ones(clusters))] if clusters else []
        return torch.cat([rows(own, nugget), *of_clusters], -2)

    def _conditioned(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The surrogate's residuals, and a posterior draw of its errors over their width."""
        (series, periods), width = self.pseudo.shape, self._width()[..., None]
        residual = (self.pseudo - self.model.without_baseline(self.batch)) / self.data["size"]
        of_errors = z[:, : series * periods].reshape(len(z), series, periods)
        rows = z[:, series * periods :].reshape(len(z), self.copies, -1)
        rows = torch.cat([rows[..., : 3 * periods], rows[..., 3 * periods :].roll(-1, -1)], -1)
        own, shared, nugget = split_settings(self.term.settings().double().expand(len(z), -1))
        calendar = self.grid.season, self.grid.clock
        drawn = nugget[..., None] * sum(simulate(own, rows[:, :series].double(), *calendar))
        if self.copies > series:
            common = sum(simulate(shared, rows[:, series:].double(), *calendar))
            drawn = drawn + common[:, self.term.cluster]  # type: ignore[index]
        left, is_needed = residual - drawn - width * of_errors, torch.is_grad_enabled()
        with torch.enable_grad(), first_order(False):
            left = left if left.requires_grad else left.requires_grad_()
            density = self.term.log_density(self.data, left, self.everywhere, self._settings())
            (slope,) = torch.autograd.grad(density.sum(), left, create_graph=is_needed)
        return residual, (of_errors - width * slope).to(z.dtype)

    def _cell_densities(self, predictor: Tensor) -> Tensor:
        batch = self.batch
        return self.term.cell_densities(self.data, predictor, batch.target, batch.observed)

    def _log_weight(self, error: Tensor) -> Tensor:
        """The log of the true likelihood over the surrogate's, at a draw of its errors."""
        width = self._width()
        cells = self._cell_densities(self.pseudo - width[..., None] * self.data["size"] * error)
        return (cells + 0.5 * error * error).sum((-2, -1)) + error.shape[-1] * width.log().sum(-1)

    def _traced_target(self) -> tuple[Tensor, Tensor]:
        return self.pseudo, self.everywhere

    def _traced_errors(
        self, tape: Tape, values: dict[Param, Tensor], pieces: list[Tensor]
    ) -> OtherErrors:
        settings, loadings, width = self._settings(), self._loadings(), self._width()
        tape.begin_section()
        error, residual = (tape.placeholder(1, *self.pseudo.shape) for _ in range(2))
        values[self.term.latent] = residual - width[..., None] * error
        series, cluster = len(self.usual), self.term.cluster.numpy()
        copies = Copies(
            tape.slots(loadings)[0],
            series + cluster if self.copies > series else np.full(series, -1),
            self.grid.season,
            self.grid.clock,
            process.hartley_basis(self.term.seasons),
        )
        return OtherErrors(
            self.grid,
            tape.slots(settings)[0],
            copies,
            self.dimension - self.unsearched,
            tape.slots(width)[0],
            tape.slots(error)[0],
            tape.slots(residual)[0],
            int(tape.slots(self._log_weight(error))[0]),
        )
