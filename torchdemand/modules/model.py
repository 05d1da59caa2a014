"""The base model: terms, a likelihood, and the Pyro program that follows from them."""

import copy
import ctypes
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchdemand.core import component
from torchdemand.core.param import Param, params_of, substitute
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, listing, warn
from torchdemand.modules.distributed import bypasses_wrapper, share_gradients
from torchdemand.modules.likelihoods.base import Likelihood
from torchdemand.modules.media.lift_tests import tests_within
from torchdemand.modules.minibatch import narrowed
from torchdemand.modules.predictor import (
    Batch,
    Predictor,
    aligned,
    has_own_density,
    log_calibration,
)
from torchdemand.modules.pyro_program import run_program
from torchdemand.modules.shares import training_share
from torchdemand.modules.term import Term, check_capabilities
from torchdemand.modules.training_checks import check_composition, check_length, check_training
from torchdemand.modules.what_if import WhatIf
from torchdemand.priors.replacing import replace_prior

Edit = Callable[[dict[str, Any]], None]

# Parts of a parameter's module path that its name in the summary leaves out.
_UNNAMED_PARTS = {"terms", "likelihood", "coefficient", "prior"}


class Model(Predictor):
    """`predictor = Σ terms`, of shape `[..., series, period]`, with a likelihood for the target.

    The terms and the likelihood are copied, and set up on `panel`.

    Args:
        panel: the training data, from which all scaling is learned.
        likelihood: names the target and its distribution, as in `td.modules.Gaussian("sales")`.
        terms: one or more, by the names that their parameters get in the summary.
        priors: replacements for priors, by other priors or by penalties. The keys are the names in
            the summary: `"noise"`, `"media.adstock.decay"` or just `"decay"`, or one element, as in
            `"controls[price]"`.

    Attributes:
        columns: the columns that prediction needs, besides the keys.
        panel: the training data, without the columns that the model never reads.
    """

    #: What `torchdemand.fit` runs for `method="auto"`.
    default_method = "hmc"
    # The weights of any `torch.nn` layers, before and after the last fit.
    _trained: tuple[dict[str, Tensor], dict[str, Tensor]] = ({}, {})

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
        # They are copied together, so that a parameter or layer that they share stays shared.
        self.likelihood, terms = _copied(likelihood, terms)
        self.terms = nn.ModuleDict(terms)
        self.columns = list(dict.fromkeys(c for term in terms.values() for c in term.columns))
        if both := set(self.targets) & set(self.columns):
            raise DataError(f"Column {listing(both)} is both a target and an input.")
        self.panel = self._relevant(panel)
        check_length(self, self.panel, 0)
        self.likelihood.setup(self.panel)
        for term in terms.values():
            self._set_up(term)
        if len(self.terms_with("process")) > 1:
            raise ValueError("A model takes one moving baseline.")
        self._complete()
        if self.lagged_terms and any(hasattr(term, "calibration") for term in terms.values()):
            raise ValueError("Lift tests and priors on ROI cannot be used with a lagged target.")
        for name, prior in (priors or {}).items():
            replace_prior(self.params, name, prior)
        self.replaces_priors = bool(priors)
        self.register_buffer("_anchor", component.constant(0.0), persistent=False)
        self.to(panel.device, panel.dtype)
        check_training(self, self.panel)
        check_composition(self, self.params)
        # A saved fit rebuilds the model from its arguments, and must not hold unrelated columns.
        component.replace_argument(self, panel, self.panel)

    def _set_up(self, term: Term) -> None:
        term.attach(self.likelihood)
        term.setup(self.panel, self.likelihood.scale)
        check_capabilities(term)

    def _complete(self) -> None:
        choices = {name: (self._choices or {}).get(name, {}) for name in self.terms}
        for owner, own in choices.items():
            for name, term in self.terms[owner].complete(self, own).items():
                self.terms[f"{owner}_{name}" if name in self.terms else name] = term
                self._set_up(term)
        self._choices = {name: own for name, own in choices.items() if own}

    @property
    def params(self) -> dict[str, Param]:
        """Every parameter by its name in the summary and in Pyro, hyperparameters first."""
        named: dict[str, Param] = {}
        for path, param in params_of(self).items():
            name = ".".join(part for part in path.split(".") if part not in _UNNAMED_PARTS)
            named[path if not name or name in named else name] = param
        return named

    @contextmanager
    def using(self, values: Mapping[str, Tensor]) -> Iterator[None]:
        """Within the block, parameters take these internal values, with any batch axes first.

        Args:
            values: by the names in `params`. Every parameter that is read in the block needs one.
        """
        by_param = {param: values[name] for name, param in self.params.items() if name in values}
        with substitute(by_param):
            yield

    def loss(self, panel: Panel | Batch, weight: float = 1.0) -> Tensor:
        """Minus the log joint density: the smooth part of the objective, without any penalties.

        Args:
            panel: rows with the target, or what `prepare` or a `SeriesDataset` made of them.
            weight: multiplies the data's part but not the priors': 4 for a quarter of the training
                rows. A dataset's batch brings its own, which any weight but 1 replaces.
        """
        if torch.compiler.is_compiling():
            _fill_caches(id(self), id(panel) if isinstance(panel, Panel) else None)
        elif isinstance(panel, Panel):
            panel.column(self.likelihood.target)
        batch, factor = _weighted(self, self.prepare(panel), weight)
        if batch.cut_off and not torch.compiler.is_compiling():
            warn(
                "This batch lacks periods whose media or baseline carry over into it, which biases "
                "the estimates. Make batches of whole series, as td.SeriesDataset does."
            )
        params = self.params.values()
        log_prior = sum(param.log_prior(param()) for param in params if param.prior is not None)
        loss = factor * data_loss(self, batch) - log_prior - log_calibration(self)
        if not torch.compiler.is_compiling() or bypasses_wrapper(self):
            share_gradients(self, loss)
        return loss

    def penalty(self) -> Tensor:
        """The penalties' total, to add to `loss` for any optimiser but `ProximalGradient`."""
        penalized = [param for param in self.params.values() if param.penalty is not None]
        return sum((-param.log_prior(param()) for param in penalized), self.get_buffer("_anchor"))

    def pyro_model(self, panel: Panel) -> None:
        """The model as a Pyro program. Its sites are `params`, in internal units.

        Args:
            panel: the rows to condition on.
        """
        run_program(self, self.prepare(panel))

    @property
    def calibrated_terms(self) -> list[Term]:
        """The terms that add evidence from outside the data, such as lift tests."""
        return [term for term in self.terms.values() if term.calibrated]

    @property
    def training_what_if(self) -> WhatIf:
        """A `WhatIf` on the training data, which is built once."""
        where = self.device, self.dtype
        return self._scratch.keep("what if", where, lambda: WhatIf(self, self.panel))

    def _in_training(self, panel: Panel, batch: Batch) -> tuple[Batch, Tensor] | None:
        return training_share(self, panel, batch)

    def _training_panel(self, panel: Panel) -> Panel:
        """The panel to fit. One that differs from the constructor's gets the same checks."""
        panel = self._relevant(aligned(self, panel))
        if panel.to_frame().equals(self.panel.to_frame()):
            return self.panel
        check_training(self, panel)
        return panel

    def rebuilt_on(self, panel: Panel, edit: Edit | None = None) -> Self:
        """The same specification set up on another panel, without the tests that lie outside it.

        Args:
            panel: the new training data.
            edit: changes in place the arguments, by name, of the model and of each term.
        """

        def renewed(name: str, value: Any) -> Any:
            if isinstance(value, Panel):
                return panel
            if name in ("lift_tests", "price_tests") and value is not None:
                return tests_within(value, panel)
            if isinstance(value, dict):
                return {key: renewed(key, each) for key, each in value.items()}
            return component.rebuilt(value, renew_all) if isinstance(value, Term | Model) else value

        def renew_all(arguments: dict[str, Any]) -> None:
            arguments.update({name: renewed(name, value) for name, value in arguments.items()})
            if edit is not None:
                edit(arguments)

        # A constructor may keep its arguments and change them, and `copy_of` would share them.
        model = renewed("", copy.deepcopy(self))
        component.share_paths(model, component.shared_paths(self))
        return model.to(self.device, self.dtype)

    def _relevant(self, panel: Panel) -> Panel:
        """The panel without the columns that the model never reads."""
        kept = [name for term in self.terms.values() for name in term.columns_to_keep()]
        return panel.select([*self.targets, *kept])


def data_loss(model: Model, batch: Batch) -> Tensor:
    """The data's part of `Model.loss`, at a weight of one."""
    if has_own_density(model):
        return -model.log_likelihood(batch).sum((-2, -1))
    with narrowed(model, batch) as small:
        return small.likelihood.loss(small(batch), batch.target, batch.observed)


def _weighted(model: Model, batch: Batch, weight: Any) -> tuple[Batch, Any]:
    """The batch to compute, and what multiplies its part of the loss."""
    if not isinstance(weight, Tensor) and weight == 1:
        return batch, 1 if batch.weight is None else batch.weight
    # A forward hook that was registered after the batch was cut may need the other series.
    hooked = any(x._forward_hooks or x._forward_pre_hooks for x in (model, *model.terms.values()))
    if batch.in_training is None or (hooked and batch.in_training[0].series is not None):
        return batch, weight
    return batch.in_training[0], weight * batch.in_training[1]


def _fill_caches(model_id: int, panel_id: int | None) -> None:
    """What the loss computes only once goes through NumPy, so it must be done before tracing."""
    # Up to torch 2.11 the arguments must be plain constants. The caller keeps both objects alive.
    model = ctypes.cast(model_id, ctypes.py_object).value
    panel = None if panel_id is None else ctypes.cast(panel_id, ctypes.py_object).value
    # The compiler cannot follow these checks. It turns them off itself, but only once.
    torch.distributions.Distribution.set_default_validate_args(False)
    with torch.no_grad():
        log_calibration(model)
        if panel is not None:
            panel.column(model.likelihood.target)
            model.prepare(panel)


# As `torch.compiler.assume_constant_result`, without importing the compiler: it runs this untraced.
_fill_caches._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _copied(
    likelihood: Likelihood, terms: Mapping[str, Term]
) -> tuple[Likelihood, dict[str, Term]]:
    """Copies of the parts. A term that is given twice becomes two, since each is set up."""
    memo: dict[int, Any] = {}
    copies: dict[str, Term] = {}
    for name, term in terms.items():
        own = copy.deepcopy(term, memo)
        copies[name] = component.copy_of(term) if own in copies.values() else own
    return copy.deepcopy(likelihood, memo), copies


def _check_part(argument: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{argument} must be a {kind.__name__}, as in {example}, not {value!r}.")
