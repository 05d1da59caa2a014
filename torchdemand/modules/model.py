"""The base model: terms, a likelihood, and the Pyro program that follows from them."""

import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyro
import torch
from torch import Tensor, nn

from torchdemand.core.component import Component, constant
from torchdemand.core.param import Param, params_of, substitute
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, listing, warn
from torchdemand.modules.likelihoods.base import Gaussian, Likelihood
from torchdemand.modules.media.lift_tests import last_measured
from torchdemand.modules.term import Data, Term
from torchdemand.modules.training_checks import check_length, check_training, loses_carry_over
from torchdemand.priors.replacing import replace_prior

_PLUMBING = {"terms", "likelihood", "coefficient", "prior"}


@dataclass(frozen=True)
class Batch:
    """A panel as one model's tensors."""

    terms: dict[str, Data]
    usable: Tensor  # [series, period] every term has its inputs
    observed: Tensor  # [series, period] usable, and the target is known
    target: Tensor  # [series, period] scaled, and zero where not observed
    cut_off: bool = False  # it lacks training rows whose media carry over into it


# Kept outside the module, so that copying or pickling a model does not carry the tensors along.
_PREPARED: "weakref.WeakKeyDictionary[Model, tuple[Panel, Any, Batch]]" = (
    weakref.WeakKeyDictionary()
)


class Model(Component):
    """predictor = Σ terms, `[..., series, period]`, closed by a likelihood.

    The terms and the likelihood are copied, and set up on `panel`, from which all scaling is
    learned. `priors` replaces priors, with others or with penalties, by the names in the summary:
    `"noise"`, `"media.adstock.decay"` or just `"decay"`, or one element, as in `"controls[price]"`.
    """

    #: What `torchdemand.fit` runs for `method="auto"`.
    default_method = "hmc"
    terms: Any

    def __init__(
        self,
        panel: Panel,
        likelihood: Likelihood,
        terms: Mapping[str, Term],
        *,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(panel, Panel):
            raise TypeError("A model needs a Panel. Build one with Panel.from_frame(frame, ...).")
        _check_part("likelihood", likelihood, Likelihood, "td.modules.Gaussian('sales')")
        if not isinstance(terms, Mapping) or not terms:
            raise TypeError("terms must be a dict of one or more terms by name.")
        for name, term in terms.items():
            _check_part(f"terms[{name!r}]", term, Term, "td.modules.Intercept()")
        self.likelihood = likelihood._copy()
        terms = {name: term._copy() for name, term in terms.items()}
        self.terms = nn.ModuleDict(terms)
        #: The columns that prediction needs, besides the keys.
        self.columns = list(dict.fromkeys(c for term in terms.values() for c in term.columns))
        if both := set(self.targets) & set(self.columns):
            raise DataError(f"Column {listing(both)} is both a target and an input.")
        self.panel = self._relevant(panel)
        check_length(self, self.panel, 0)
        self.likelihood.setup(self.panel)
        for term in terms.values():
            term.attach(self.likelihood)
            term.setup(self.panel, self.likelihood.scale)
        if self._calibrated and any(term.reads_target for term in terms.values()):
            raise ValueError("Lift tests and priors on ROI cannot be used with a lagged target.")
        for name, prior in (priors or {}).items():
            replace_prior(self.params, name, prior)
        self.register_buffer("_anchor", constant(0.0), persistent=False)
        self.to(panel.device, panel.dtype)
        check_training(self, self.panel)
        # A saved fit rebuilds the model from its arguments, and must not hold unrelated columns.
        args, kwargs = self._call
        self._call = (
            tuple(self.panel if value is panel else value for value in args),
            {name: self.panel if value is panel else value for name, value in kwargs.items()},
        )

    @property
    def device(self) -> torch.device:
        return self.get_buffer("_anchor").device

    @property
    def dtype(self) -> torch.dtype:
        return self.get_buffer("_anchor").dtype

    @property
    def targets(self) -> list[str]:
        """The columns that the model explains."""
        return self.likelihood.targets

    @property
    def memory(self) -> int:
        """How many earlier periods a prediction depends on."""
        return max((term.memory for term in self.terms.values()), default=0)

    @property
    def params(self) -> dict[str, Param]:
        """Every parameter by its name in the summary and in Pyro, hyperparameters first."""
        named: dict[str, Param] = {}
        for path, param in params_of(self).items():
            name = ".".join(part for part in path.split(".") if part not in _PLUMBING)
            named[path if not name or name in named else name] = param
        return named

    @contextmanager
    def using(self, values: Mapping[str, Tensor]) -> Iterator[None]:
        """Within the block, parameters take these internal values, with any batch axes first."""
        with substitute(
            {param: values[name] for name, param in self.params.items() if name in values}
        ):
            yield

    def prepare(self, panel: Panel | Batch) -> Batch:
        """The panel's tensors, on the model's device and scale. The last result is reused."""
        if isinstance(panel, Batch):
            return panel
        cached = _PREPARED.get(self)
        if cached is None or cached[0] is not panel or cached[1] != (self.device, self.dtype):
            aligned = self._aligned(panel)
            cut_off = panel is not self.panel and loses_carry_over(self, aligned)
            batch = replace(self._batch(aligned), cut_off=cut_off)
            cached = _PREPARED[self] = (panel, (self.device, self.dtype), batch)
        return cached[2]

    def forward(self, panel: Panel | Batch) -> Tensor:
        """The predictor, on the internal scale."""
        batch = self.prepare(panel)
        parts = (term(batch.terms[name]) for name, term in self.terms.items())
        return sum(parts, torch.zeros_like(batch.target))

    def expected(self, panel: Panel | Batch) -> Tensor:
        """The expected target, in the user's units. Only usable cells are meaningful."""
        return self.likelihood.expected(self(panel))

    def outlook(self, batch: Batch, probability: Tensor) -> tuple[Tensor, Tensor]:
        """The target's mean and a quantile in the user's units, forecast where unknown."""
        predictor, likelihood = self(batch), self.likelihood
        for name, term in self.terms.items():
            if term.reads_target and isinstance(likelihood, Gaussian):
                mean, spread = term.propagate(batch.terms[name], predictor, likelihood.spread())
                quantile = likelihood.to_units(mean + spread * torch.special.ndtri(probability))
                return likelihood.mean_in_units(mean, spread), quantile
        return likelihood.expected(predictor), likelihood.quantile(predictor, probability)

    def log_likelihood(self, panel: Panel | Batch) -> Tensor:
        """The log density of each cell on the internal scale, and zero where it is masked."""
        batch = self.prepare(panel)
        return self.likelihood.log_density(self(batch), batch.target, batch.observed)

    def loss(self, panel: Panel | Batch, weight: float = 1.0) -> Tensor:
        """Minus the log joint density: the smooth part of the objective, without any penalties.

        `weight` multiplies the data's part but not the priors': 4 for a quarter of the data.
        """
        if isinstance(panel, Panel):
            panel.column(self.likelihood.target)
        batch, params = self.prepare(panel), self.params.values()
        if batch.cut_off:
            warn(
                "This batch lacks earlier periods whose media carry over into it, which biases "
                "ROI. Make batches of whole series, or use drop_initial=True."
            )
        log_prior = sum(param.log_prior(param()) for param in params if param.prior is not None)
        loss = self.likelihood.loss(self(batch), batch.target, batch.observed)
        return weight * loss - log_prior - self._log_calibration()

    def penalty(self) -> Tensor:
        """The penalties' total, to add to `loss` for any optimiser but `ProximalGradient`."""
        penalized = [param for param in self.params.values() if param.penalty is not None]
        return sum((-param.log_prior(param()) for param in penalized), self.get_buffer("_anchor"))

    def pyro_model(self, panel: Panel) -> None:
        """The model as a Pyro program. Its sites are `params`, in internal units."""
        batch = self.prepare(panel)
        values: dict[Param, Tensor] = {}
        with substitute(values):
            for name, param in self.params.items():
                if param.fixed:
                    values[param] = param.domain.constrain(param.raw)
                    continue
                law: Any = param.distribution()
                values[param] = pyro.sample(
                    name, law.to_event(len(param.shape) - len(law.event_shape))
                )
                if param.penalty is not None:
                    pyro.factor(f"{name}.penalty", param.log_prior(values[param]))
            if self._calibrated:
                pyro.factor("calibration", self._log_calibration())
            self.likelihood.observe(self(batch), batch.target, batch.observed)

    @property
    def _calibrated(self) -> list[Term]:
        return [term for term in self.terms.values() if term.calibrated]

    def _log_calibration(self) -> Any:
        return sum(term._log_calibration() for term in self._calibrated)

    @property
    def _by_series(self) -> bool:
        return any(term.knows_series for term in self.terms.values())

    def _check_declared(self) -> None:
        """Engines know only `Param`s, and would leave any other weight as it is, in silence."""
        declared = {id(param.raw) for param in self.params.values()}
        trained = {name: id(each) for name, each in self.named_parameters() if each.requires_grad}
        if stray := [name for name, each in trained.items() if each not in declared]:
            raise ValueError(
                f"No engine fits {listing(stray)}. Declare each as a td.Param, or freeze it with "
                "requires_grad_(False)."
            )

    def _is_additive(self) -> bool:
        """False for a subclass that changes how the terms or the likelihood combine."""
        return (
            type(self).forward is Model.forward
            and type(self).log_likelihood is Model.log_likelihood
        )

    def _aligned(self, panel: Panel) -> Panel:
        """The panel on the training series and calendar, the model's device and its dtype."""
        if not isinstance(panel, Panel):
            raise TypeError(f"Expected a Panel, not {type(panel).__name__}. Use Panel.from_frame.")
        if panel.keys != self.panel.keys:
            raise DataError(
                f"The panel's keys are {panel.keys}; the model's are {self.panel.keys}."
            )
        if self._by_series and not panel.shares_axes(self.panel):
            panel = self.panel.align(panel.to_frame())
        return panel.to(self.device, self.dtype)

    def _training_panel(self, panel: Panel) -> Panel:
        """The panel to fit, checked as the constructor's was if it is another one."""
        panel = self._relevant(self._aligned(panel))
        if panel.to_frame().equals(self.panel.to_frame()):
            return self.panel
        check_training(self, panel)
        return panel

    def _rebuilt(self, panel: Panel) -> Self:
        """The same specification set up on another panel, without lift tests that end after it."""

        def renewed(name: str, value: Any) -> Any:
            if isinstance(value, Panel):
                return panel
            if name == "lift_tests" and value is not None:
                kept = value[last_measured(value, panel) < panel.shape[1]]
                return kept if len(kept) else None
            if isinstance(value, dict):
                return {key: renewed(key, each) for key, each in value.items()}
            if not isinstance(value, Term | Model):
                return value
            call = value._arguments()
            call.arguments.update({key: renewed(key, x) for key, x in call.arguments.items()})
            return type(value)(*call.args, **call.kwargs)

        return renewed("", self).to(self.device, self.dtype)

    def _relevant(self, panel: Panel) -> Panel:
        """The panel without the columns that the model never reads."""
        kept = [name for term in self.terms.values() for name in term._kept_columns()]
        return panel.select([*self.targets, *kept])

    def _usable(self, panel: Panel) -> np.ndarray:
        return np.all([panel.present, *(term.usable(panel) for term in self.terms.values())], 0)

    def _batch(self, panel: Panel) -> Batch:
        panel = self._aligned(panel)
        terms = {name: term.prepare(panel) for name, term in self.terms.items()}
        usable = panel.tensor(self._usable(panel))
        if self.likelihood.target in panel.columns:
            target = self.likelihood.prepare(panel)
        else:
            target = panel.tensor(np.full(panel.shape, np.nan))
        scored = np.all([term.scored(panel) for term in self.terms.values()], 0)
        observed = usable & ~target.isnan() & panel.tensor(scored)
        return Batch(terms, usable, observed, torch.where(observed, target, 0))

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        _PREPARED.pop(self, None)  # the scales may change
        super()._load_from_state_dict(*args, **kwargs)


def _check_part(argument: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{argument} must be a {kind.__name__}, as in {example}, not {value!r}.")
