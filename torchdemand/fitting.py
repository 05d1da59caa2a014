"""`fit`, and the `Fit` that it returns."""

import os
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchdemand import errors, export
from torchdemand.analysis import PriceRules, parameters, prediction
from torchdemand.analysis.checks.finding import Check
from torchdemand.analysis.checks.review import check_fit, verdict, warn_of_wrong_records
from torchdemand.analysis.display import card
from torchdemand.analysis.draws import LEVEL, MOST_DRAWS, Draws
from torchdemand.analysis.fitted import is_judged
from torchdemand.analysis.forecasting.forecast import wide_forecast
from torchdemand.analysis.price.costs import Costs
from torchdemand.analysis.promotion.trade import Funding, SupportCosts
from torchdemand.analysis.restored import RESTORED_ROWS
from torchdemand.core.component import copy_of
from torchdemand.core.files import remove
from torchdemand.core.param import latents_of, undeclared_weights
from torchdemand.core.runtime import seeded
from torchdemand.data.arguments import Names
from torchdemand.data.devices import check_device
from torchdemand.data.panel import Panel
from torchdemand.errors import ConvergenceWarning, DataError, DataWarning, listing, warn
from torchdemand.inference import engines
from torchdemand.inference.given import given_result
from torchdemand.inference.optimize.mode import as_one_draw
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import CAVEATS, Diagnostics, Result
from torchdemand.inference.trained.engine import laplace_result
from torchdemand.models import DemandSystem, MarketingMix
from torchdemand.modules.batch_check import check_own_parts
from torchdemand.modules.model import Edit, Model
from torchdemand.report.changes import Record, data_of, read_records
from torchdemand.report.money import Money
from torchdemand.report.page import write_page
from torchdemand.report.section import Section
from torchdemand.storage import folder
from torchdemand.storage.checkpoint import Checkpoints
from torchdemand.tracking import Tracker
from torchdemand.tracking.holdout import Holdout, check_holdout
from torchdemand.tracking.results import log_fit


class Fit:
    """A fitted model, from `fit` or `load`. Its tables are in the user's units and labels.

    Args:
        model: the fitted model. Get a fit from `fit`, `load` or `Fit.from_model`, not from here.
        panel: the training data.
        result: an engine's draws and diagnostics.
        settings: the method, seed and options, which refits repeat.
        checkpoint: the run's checkpoint file, which `save` removes.

    Attributes:
        model: its own copy of the model.
        panel: the training data that the model reads.
        result: the engine's `draws` by parameter, `[chain, draw, *shape]` in internal units.
        settings: the method, seed and options.
    """

    def __init__(
        self,
        model: Model,
        panel: Panel,
        result: Result,
        settings: dict[str, Any],
        checkpoint: Path | None = None,
    ) -> None:
        self.model, self.panel = model, panel
        self.result, self.settings, self._checkpoint = result, settings, checkpoint

    @classmethod
    def from_model(
        cls, model: Model, *, laplace: bool = False, seed: int = 0, correct: bool | None = None
    ) -> "Fit":
        """A model that you trained yourself, as a fit of the panel that it was built on.

        By default it is a point estimate that nothing has checked, so `diagnostics.converged` is
        false. `refit`, and the checks that refit, use the default method of `fit`.

        Args:
            model: its parameters are read as they stand, and it is copied.
            laplace: give intervals. It climbs on from the trained values to the posterior's mode,
                and draws from the normal approximation there. `torch.nn` weights and fixed
                parameters stay as trained. A `loss` of your own is taken as minus the log
                posterior, so it must be a sum over the rows, not a mean.
            seed: fixes the draws.
            correct: run short chains from those draws, which mends the approximation where the
                posterior is skewed. None does so unless the model has a `loss` of its own, with
                which that is slow.
        """
        own, seed = _own_copy(model, "from_model"), errors.check_count("seed", seed, 0)
        if correct is not None:
            errors.check_flag("correct", correct)
        if not errors.check_flag("laplace", laplace):
            if correct is not None:
                raise ValueError("correct= needs laplace=True.")
            own.likelihood.estimate_from(own)
        draws = as_one_draw(own, {name: param() for name, param in own.params.items()})
        if broken := [name for name, value in draws.items() if not value.isfinite().all()]:
            raise ValueError(f"The values of {listing(broken)} are not finite: training diverged.")
        if not laplace:
            message = "the model's own values, not checked for convergence"
            result = Result(draws, Diagnostics(False, message, 0))
            return cls._from_outside(own, result, {"method": "given"})
        check_own_parts(own)
        with seeded(seed, own.device):
            result = laplace_result(own, correct)
        _set_means(result, own)
        return cls._from_outside(own, result, {"method": "laplace", "seed": seed})

    @classmethod
    def from_draws(cls, model: Model, samples: Mapping[str, Any]) -> "Fit":
        """Draws from your own Pyro run, as a fit of the panel that the model was built on.

        Only several chains can show convergence. Draws that are all the same, as from `AutoDelta`,
        give a point estimate. `refit`, and the checks that refit, use the default method of `fit`.

        Args:
            model: it is copied, with its fixed parameters and any `torch.nn` weights as they stand.
            samples: tensors by the sites of `model.pyro_model`, in internal units, from
                `mcmc.get_samples(group_by_chain=True)` or from `Predictive` with a guide. Each has
                an axis of draws first, or of chains and draws. Other sites are ignored.
        """
        own = _own_copy(model, "from_draws")
        result = given_result(own, samples)
        for caveat in result.details[CAVEATS]:
            warn(f"{caveat}.")
        _set_means(result, own)
        return cls._from_outside(own, result, {"method": "given"})

    @classmethod
    def _from_outside(cls, own: Model, result: Result, settings: dict[str, Any]) -> "Fit":
        _set_latent_means(own, own.panel)
        fitted = cls(own, own.panel, _with_restored_rows(own, result), settings)
        if is_judged(fitted):
            _warn_if_unconverged(fitted.method, result.diagnostics)
        return fitted

    def __repr__(self) -> str:
        state = "converged" if self.diagnostics.converged else "NOT converged"
        how = "" if self.method == "given" else f" by {self.method}"
        how += f", {state}" * is_judged(self)
        return f"Fit({type(self.model).__name__}{how}: {self.diagnostics.message})"

    def _repr_html_(self) -> str:
        """Runs no analysis, since a notebook calls this for every fit that it displays."""
        state = "Converged" if self.diagnostics.converged else "NOT converged"
        status = f"{state}: {self.diagnostics.message}."
        hint = "Next: check() for reasons to doubt it, and report(path) for what to do."
        title = f"{type(self.model).__name__} on {data_of(self)}, by {self.method}"
        summary = parameters.summary(self, parameters.labelled(self.model, self.result), LEVEL)
        return card(title, [status, hint], {"summary()": summary})

    @property
    def method(self) -> str:
        """The method that ran, never "auto". For your own training, "given" or "laplace"."""
        return self.settings["method"]

    @property
    def diagnostics(self) -> Diagnostics:
        """Whether the fit converged: `converged`, `message` and `iterations`.

        Samplers also give `min_ess`, `max_rhat` and `divergences`, and optimisers `objective`. What
        does not apply is None.
        """
        return self.result.diagnostics

    def summary(self, level: float = LEVEL) -> pd.DataFrame:
        """A row per quantity: mean, sd, lower, upper, ess, rhat. What a method lacks is NaN.

        Each weight tensor of a `torch.nn` layer gets one row, which calls it a point estimate.

        Args:
            level: the probability that each central interval holds, between 0 and 1.
        """
        return parameters.summary(self, parameters.draws_table(self), level)

    def draws(self, name: str | None = None) -> pd.DataFrame:
        """A row per chain and draw, and a column per quantity, of all parameters or of one.

        Args:
            name: a row's name in `summary` without its labels, such as "media". None gives all.
        """
        return parameters.draws_table(self, name)

    def predict(
        self,
        frame: pd.DataFrame | None = None,
        level: float = LEVEL,
        *,
        quantiles: prediction.Quantiles = None,
    ) -> pd.DataFrame:
        """A row per row of `frame`, in order: its keys, mean, median, lower and upper.

        The interval includes the noise. Carry-over continues from the training data, and a row for
        a training period replaces that period's. Without `frame`, the training rows are predicted.

        Args:
            frame: the panel's keys and the model's inputs. It needs no target column.
            level: the probability that each central interval holds, between 0 and 1.
            quantiles: probabilities, each of which gets a further column, such as "q0.9".
        """
        rows = prediction.given_rows(self.panel)
        return prediction.predict(Draws.of(self), self.panel, frame, level, rows, quantiles)

    def forecast(
        self,
        periods: int = 13,
        plan: pd.DataFrame | None = None,
        *,
        level: float = LEVEL,
        by: Names = None,
        sum_periods: bool = False,
        quantiles: prediction.Quantiles = None,
    ) -> pd.DataFrame:
        """As `predict`, for the periods after the data, series by series.

        Args:
            periods: how many to predict, in the panel's own time step.
            plan: any of the keys and inputs. A row applies to all values of a key that is left out.
                What it does not give is assumed, with a warning: regular prices, no promotions, and
                other inputs as in the last year.
            level: the probability that each central interval holds, between 0 and 1.
            by: give totals by the group, the item, levels of the product tree, or the "chain".
            sum_periods: give totals over all the periods.
            quantiles: probabilities, each of which gets a further column, such as "q0.9".
        """
        return wide_forecast(self, periods, plan, level, by, sum_periods, quantiles)

    def prior_predictive(
        self, frame: pd.DataFrame | None = None, level: float = LEVEL, *, seed: int = 0
    ) -> pd.DataFrame:
        """As `predict`, under the priors alone.

        Args:
            frame: the keys and inputs to predict for, or None for the training rows.
            level: the probability that each central interval holds, between 0 and 1.
            seed: fixes the draws from the priors.
        """
        draws = parameters.from_prior(self, MOST_DRAWS, seed).completed(self.panel, seen=False)
        return prediction.predict(
            draws, self.panel, frame, level, prediction.given_rows(self.panel)
        )

    def check(
        self,
        *,
        holdout: bool = False,
        placebo: bool = False,
        stability: bool = False,
        extra: Iterable[Check] = (),
        recovery: bool = False,
    ) -> pd.DataFrame:
        """Reasons not to trust this fit or its data, with the failures and most money first.

        The columns are `check`, `status` ("pass", "warn" or "fail"), the `subject` at fault, the
        `figure` that was judged, and a `message` with the next step.

        Args:
            holdout: also refit without the last quarter, and forecast it.
            placebo: also refit with a made-up channel.
            stability: also refit without either end of the data, and compare the answers.
            extra: checks of your own. Each takes the fit, and gives `td.analysis.Finding`s.
            recovery: also plant known effects of each channel in this table, refit twice, and say
                how much of them comes back.
        """
        return check_fit(self, holdout, placebo, stability, extra, recovery)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        costs: Costs | None = None,
        rules: PriceRules | None = None,
        promotions: Mapping[str, Any] | Names = None,
        previous: "Fit | str | os.PathLike[str] | None" = None,
        previous_costs: Costs | None = None,
        funding: Funding = None,
        support_costs: SupportCosts = None,
    ) -> None:
        """Write one offline HTML file: the advice, the checks, what-if sliders, charts and tables.

        Args:
            path: the file to write.
            costs: per unit. With them, a model of prices gets advice on prices and promotions.
            rules: for the prices. Without them, the average price moves by 2% at most. It is held
                if nearly every price would run to the same limit.
            promotions: the columns that mark promotions, as for `promotion_effects`. Or a dict of
                arguments of `optimize_promotions`, such as its `offers` and `budget`.
            previous: an earlier fit, its saved folder or its report. The page then says what has
                changed, and whether by more than the uncertainty.
            previous_costs: those before a change, as for `optimize_prices`.
            funding: what suppliers paid toward past promotions, as for `promotion_effects`.
            support_costs: by column of support, its cost for one product in one store and period.
        """
        money = Money(costs, previous_costs, funding, support_costs)
        if costs is None and (rules or promotions):
            raise ValueError("Advice on prices and promotions needs costs=, per unit.")
        last = None if previous is None else record_of(previous)
        write_page(Path(path), {"": Section(self, money, rules, promotions, last)})

    def log(
        self,
        to: Any,
        *,
        holdout: Holdout = None,
        step: int | None = None,
        hparams: Mapping[str, Any] | None = None,
    ) -> dict[str, float]:
        """Write the main answers and held-out scores to TensorBoard, and return them by tag.

        The tags are those of `fit`, so that all runs share one HParams table.

        Args:
            to: a run's folder, or an open `SummaryWriter`, which is left open.
            holdout: rows that the model was not trained on, or a number of periods, as for `fit`.
            step: such as the epoch. The table shows the values of the last call.
            hparams: numbers and text that describe the run, beside the model's own arguments.
        """
        return log_fit(self, to, holdout, step, hparams)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws, sampler statistics, observed target and pointwise log-likelihood.

        Args:
            log_likelihood: false leaves out that group, which has a number for each draw and row.
        """
        return export.to_arviz(self, log_likelihood)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a folder, replacing any fit already there.

        Args:
            path: the folder, which `load` reads back.
        """
        folder.write(Path(path), self.model, self.panel, self.result, self.settings)
        if self._checkpoint is not None:
            remove(self._checkpoint)
            self._checkpoint = None

    def refit(self, panel: Panel, edit: Edit | None = None, **options: Any) -> "Fit":
        """The same specification and settings on other rows, without the warnings about data.

        Your own training cannot be repeated, so a fit from `from_model` or `from_draws` is refitted
        by the default method of `fit`.

        Args:
            panel: the new training data.
            edit: a function that changes in place the model's and each term's dict of arguments.
            **options: arguments of `fit` that replace this fit's settings. With another `method`,
                only the seed is kept.
        """
        same_method = options.get("method", self.method) == self.method
        repeats = same_method and self.method not in ("given", "laplace")
        kept = self.settings if repeats else {"seed": self.settings.get("seed", 0)}
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            model = self.model.rebuilt_on(panel, edit)
            return fit(model, panel, **{"progress": False, **kept, **options})


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a saved fit onto the CPU. Any classes of your own that it uses must be defined first.

    Args:
        path: a folder that `Fit.save` wrote.
    """
    return Fit(*folder.read(Path(path)))


def record_of(previous: Any, label: str = "") -> Record:
    """Earlier results to compare a report with. If they cover several fits, `label` picks one."""
    if isinstance(previous, Fit):
        return Record.of(previous)
    if not isinstance(previous, str | os.PathLike):
        kind = type(previous).__name__
        raise TypeError(f"previous must be a fit, its folder or its report, not a {kind}.")
    if not Path(previous).is_file():
        return Record.of(load(previous))
    records = read_records(Path(previous))
    if len(records) != 1 and label not in records:
        raise DataError(f"{previous} covers the fits {listing(records)}. Give one's own folder.")
    return records.get(label) or next(iter(records.values()))


def fit(
    model: Model,
    panel: Panel,
    method: str = "auto",
    seed: int = 0,
    device: torch.device | str | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = True,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    checkpoint_seconds: float = 10.0,
    holdout: Holdout = None,
    **options: Any,
) -> Fit:
    """Fit `model` to `panel`, and leave its parameters at their posterior means.

    Args:
        model: a ready model or a `Model` of your own. The fit keeps a copy.
        panel: the training data, usually the panel that the model was built on and scaled by.
        method: "auto", "hmc", "gibbs", "nuts", "svi", "variational", "map", "proximal",
            "coordinate" or "prior".
        seed: fixes the result on one machine, and leaves the global random state alone.
        device: where to compute; by default the model's device.
        log_dir: a folder for TensorBoard events.
        progress: false hides the progress bar.
        checkpoint: a file that keeps the run's state, and is removed when the fit is saved.
        resume: continue from `checkpoint` if it exists, to the result of an unbroken run.
        checkpoint_seconds: the least time between two writes of `checkpoint`.
        holdout: rows outside `panel`, with the target, whose scores go to `log_dir`. Or a number
            of last periods, which a second fit leaves out and forecasts.
        **options: the method's own, which `docs/fitting.md` lists.
    """
    if not isinstance(model, Model):
        raise TypeError(f"fit takes a model and then a panel, not a {type(model).__name__} first.")
    own = copy_of(model).to(check_device(device or model.device)).eval()
    training = own._training_panel(panel)
    of_data = warn_of_wrong_records(own)
    method, notes = engines.resolve(own, training, method, options)
    if method not in ("proximal", "coordinate"):
        check_own_parts(own)
    settings = {"method": method, "seed": errors.check_count("seed", seed, 0), **options}
    if errors.check_flag("resume", resume) and checkpoint is None:
        raise ValueError("resume needs checkpoint=, the file to continue from.")
    checkpoint = None if checkpoint is None else Path(checkpoint)
    holdout = check_holdout(holdout, own, training, log_dir)
    initial = _initial_weights(own)
    tracker = Tracker(own, progress, log_dir)
    tracker.say(notes)
    try:
        listener: Progress = tracker
        if checkpoint is not None:
            run = f"{folder.fingerprint_of(own, training, settings)} {version('torchdemand')}"
            listener = Checkpoints(tracker, checkpoint, run, checkpoint_seconds, resume, own.device)
        began = time.perf_counter()
        with seeded(seed, own.device), torch.enable_grad():
            result = engines.run(own, training, method, options, listener)
        for name, values in result.draws.items():
            result.draws[name] = own.params[name].unwrapped(values)
        if initial and method != "prior":
            notes += [f"The weights {listing(initial)} are point estimates"]
            model.load_state_dict(own.state_dict())
            trained = {name: x.detach().clone() for name, x in undeclared_weights(own).items()}
            model._trained = initial, trained
        message = ". ".join([result.diagnostics.message, *notes])
        result = replace(result, diagnostics=replace(result.diagnostics, message=message))
        fitted = Fit(own, training, _with_restored_rows(own, result), settings, checkpoint)
        _set_means(result, own, model)
        _set_latent_means(own, training, model)
        if log_dir is not None:
            tracker.finish(fitted, holdout, time.perf_counter() - began)
    finally:
        tracker.close()
    _warn_if_unconverged(method, result.diagnostics)
    for note in parameters.fit_notes(fitted):
        warn(note)
    if method != "prior":
        tracker.say([verdict(fitted, lambda: Fit.from_model(own), of_data)])
    return fitted


def _own_copy(model: Model, caller: str) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"{caller} takes a model first, not a {type(model).__name__}.")
    return copy_of(model).eval()


def _set_means(result: Result, *models: Model) -> None:
    for model in models:
        for name, param in model.params.items():
            if not param.auxiliary:
                param.assign(result.mean(name))


def _with_restored_rows(model: Model, result: Result) -> Result:
    """Mark the result if the model's default summary once had rows that its parameters now lack."""
    if not (isinstance(model, MarketingMix | DemandSystem) and model.terms_with("process")):
        return result
    kind = "mix" if isinstance(model, MarketingMix) else "demand"
    return replace(result, details=result.details | {RESTORED_ROWS: kind})


@torch.no_grad()
def _set_latent_means(model: Model, panel: Panel, *copies: Model) -> None:
    """Set each baseline that was integrated out to its mean, so that the model can predict."""
    if latents_of(model):
        point = Draws(model, {name: param()[None] for name, param in model.params.items()})
        values = point.completed(panel, mean=True).values
        for each in (model, *copies):
            for name, latent in latents_of(each).items():
                latent.mean.copy_(values[name][0, :, : latent.mean.shape[-1]])


@torch.no_grad()
def _initial_weights(model: Model) -> dict[str, torch.Tensor]:
    """The starting values of any `torch.nn` weights.

    Weights that an earlier fit trained are first reset, so that the seed fixes the result.
    """
    weights, (initial, trained) = undeclared_weights(model), model._trained
    for name, weight in weights.items():
        if name in trained and torch.equal(weight, trained[name].to(weight)):
            weight.copy_(initial[name])
    return {name: weight.clone() for name, weight in weights.items()}


def _warn_if_unconverged(method: str, diagnostics: Diagnostics) -> None:
    if not diagnostics.converged:
        warn(f"The {method} fit did not converge: {diagnostics.message}.", ConvergenceWarning)
    elif diagnostics.divergences:
        warn(
            f"The {method} fit had {diagnostics.divergences} divergence(s), so it may miss part of "
            "the posterior. Raise target_accept.",
            ConvergenceWarning,
        )
