"""How the ready models take a user's terms and likelihood."""

from collections.abc import Mapping
from typing import Any

from torchdemand.core.overrides import overrides
from torchdemand.errors import choose, listing
from torchdemand.modules import Gaussian, Likelihood, NegativeBinomial, StudentTErrors, Term


def with_user_terms(own: Mapping[str, Term], given: Mapping[str, Term] | None) -> dict[str, Term]:
    """The model's own terms and the user's, whose names must differ."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError("terms must be a dict of terms by name.")
    if taken := [name for name in given or {} if name in own]:
        raise ValueError(f"terms names {listing(taken)}, which the model has. Rename yours.")
    return {**own, **(given or {})}


def likelihood_for(given: str | Likelihood, target: str, **options: Any) -> Likelihood:
    """The likelihood of this name, with `Gaussian`'s options; or the user's own object."""
    if isinstance(given, Likelihood):
        return checked_likelihood([target], given)
    kinds = {
        "gaussian": Gaussian,
        "student_t": StudentTErrors,
        "negative_binomial": NegativeBinomial,
    }
    kind = choose("likelihood", given, kinds)
    if kind is NegativeBinomial:
        Gaussian(target, **options)  # counts need no option, but a mistyped one is still an error
        return kind(target)
    return kind(target, **options)


def sampler_for(likelihood: Likelihood) -> str:
    """The default sampling method: Gibbs if the errors are normal, and otherwise HMC."""
    return "hmc" if overrides(likelihood, Gaussian, "distribution") else "gibbs"


def checked_likelihood(targets: list[str], given: Likelihood) -> Likelihood:
    if given.targets != targets:
        raise ValueError(
            f"The likelihood {type(given).__name__} explains {listing(given.targets)}, but this "
            f"model explains {listing(targets)}."
        )
    return given


def refuse_likelihood_options(given: str | Likelihood | None, **changed: bool) -> None:
    """Refuse the model's options for the likelihood if the user passed a likelihood object."""
    if isinstance(given, Likelihood) and (names := [k for k, flag in changed.items() if flag]):
        raise ValueError(
            f"{listing(names)} cannot be set beside a likelihood object. Give it to "
            f"{type(given).__name__} instead."
        )
