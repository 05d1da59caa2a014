"""Which of a model's parts a fast engine may treat in closed form, and why not the others."""

from collections.abc import Container
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.overrides import overrides
from torchdemand.core.param import Param, params_of, traced
from torchdemand.core.runtime import first_order, unvalidated
from torchdemand.data.panel import Panel
from torchdemand.modules import LinearTerm, Model, Term
from torchdemand.modules.media.term import is_compilable
from torchdemand.modules.predictor import Batch, is_additive, log_calibration


def passed_over_note(faster_way: str, obstacles: list[str]) -> list[str]:
    """A note for the fit's message, if there is any obstacle."""
    return [f"Passed over {faster_way}, as {' and '.join(obstacles)}"] if obstacles else []


def lone_obstacles(model: Model, term: tuple[Any, ...], likelihood: tuple[Any, ...]) -> list[str]:
    """Why an engine for a single term cannot run.

    `term` and `likelihood` are each a class, followed by the hooks that the engine never calls.
    """
    own = [name for name, each in model.terms.items() if not overrides(each, *term)][:1]
    found = [
        f"term {name!r} is not a plain {term[0].__name__}"
        for name in model.terms
        if name not in own
    ]
    if overrides(model.likelihood, *likelihood):
        found += [f"the likelihood {type(model.likelihood).__name__} has a loss of its own"]
    if overrides(model, Model, "forward", "log_likelihood", "loss", "penalty"):
        found += [f"{type(model).__name__} has an objective of its own"]
    return found + ["priors= replaces a part of its objective"] * model.replaces_priors


class Anatomy:
    """Which parameters each part of a model reads, found by running it once.

    A term that reads none is a known offset. `batch` has the target less the offsets, and `terms`
    has the other terms. The weights of `torch.nn` layers count as known, except in `training`.
    An *obstacle* is a reason, as a clause for a message, or None if there is none.
    """

    def __init__(self, model: Model, panel: Panel | Batch, *, training: bool = False) -> None:
        self.model, self.training, batch = model, training, model.prepare(panel)
        self.panel = panel
        self.terms: dict[str, Term] = {}
        self._reads: dict[str, set[Param]] = {}
        target = batch.target
        for name, term in model.terms.items():
            value, self._reads[name], varies = self._run(partial(term, batch.terms[name]))
            if varies or "process" in term.capabilities:
                self.terms[name] = term
            else:
                target = torch.where(batch.observed, target - value.detach(), 0)
        self.batch = replace(batch, terms={k: batch.terms[k] for k in self.terms}, target=target)
        density = partial(model.likelihood.log_density, target, target, batch.observed)
        with unvalidated():  # only the reads matter, and these arguments may be invalid
            self._reads[""] = traced(density)[1]
        with first_order(False):
            #: The parameters that outside evidence bears on.
            self.calibrated = traced(partial(log_calibration, model))[1]

    def errors_obstacle(self, *kinds: type, whitened: Container[str] = ()) -> str | None:
        """Why the target is not the terms' sum plus the errors of one of these likelihoods."""
        likelihood = self.model.likelihood
        if not is_additive(self.model):
            return f"{type(self.model).__name__} combines its terms in its own way"
        for name in self.model.terms_with("process"):
            if name not in whitened:
                return f"term {name!r} makes the errors correlated over time"
        if all(overrides(likelihood, kind, "distribution", "log_density") for kind in kinds):
            return f"the likelihood {type(likelihood).__name__} is not the built-in normal one"
        return None

    def sharing_obstacle(self, name: str, params: set[Param]) -> str | None:
        """Why these parameters of a term cannot be drawn from that term's part alone."""
        for other, reads in self._reads.items():
            if other != name and reads & params:
                reader = f"term {other!r}" if other else "the likelihood"
                return f"term {name!r} shares a parameter with {reader}"
        return None

    def form_obstacle(self, name: str) -> str | None:
        """Why a term is not its features times its coefficients."""
        term = self.terms[name]
        if not isinstance(term, LinearTerm):
            return f"term {name!r} is not a LinearTerm"
        if overrides(term, LinearTerm, "forward", "weighted", "by_series"):
            return f"term {name!r} changes how its coefficients enter"
        if set(params_of(term.coefficient).values()) & self._features(name)[1]:
            return f"the features of term {name!r} read its coefficients"
        return None

    def built_in_media(self) -> str | None:
        """The first media term whose features have compiled code of their own."""
        plain = (k for k, term in self.terms.items() if is_compilable(term))
        plain = (name for name in plain if not self.form_obstacle(name))
        return next((name for name in plain if not self.has_fixed_features(name)), None)

    def linear_obstacle(self, name: str) -> str | None:
        """As `form_obstacle`, for normal coefficients that nothing else reads."""
        if obstacle := self.form_obstacle(name):
            return obstacle
        term = self.model.terms[name]
        if not term.coefficient.is_gaussian:
            return f"the coefficients of term {name!r} do not have a normal prior"
        return self.sharing_obstacle(name, set(params_of(term.coefficient).values()))

    def declares(self, name: str, hook: str) -> bool:
        """Whether a term has this hook, and the `forward` of the class that defined it."""
        term = self.terms[name]
        kinds = [kind for kind in type(term).__mro__ if hook in vars(kind)]
        return bool(kinds) and not overrides(term, kinds[0], "forward")

    def has_fixed_features(self, name: str) -> bool:
        return not self._features(name)[2]

    def _features(self, name: str) -> tuple[Tensor, set[Param], bool]:
        return self._run(partial(self.model.terms[name].features, self.batch.terms[name]))

    def _run(self, compute: partial[Tensor]) -> tuple[Tensor, set[Param], bool]:
        # A single call is not worth compiling code for.
        with torch.set_grad_enabled(self.training), first_order(False):
            value, reads = traced(compute)
        return value, reads, bool(reads) or value.requires_grad
