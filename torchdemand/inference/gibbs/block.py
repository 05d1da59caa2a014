"""The interface of one update within a Gibbs sweep."""

from torch import Tensor

from torchdemand.core.param import Param

#: Every parameter's value, `[chain, *shape]`, in float64. During a sweep, `param()` returns it.
State = dict[Param, Tensor]


class Block:
    """An update of some parameters that leaves the posterior invariant."""

    #: `[chain]`, up to a constant. Set it only if `update` has it at no extra cost.
    log_likelihood: Tensor | None = None

    def update(self, state: State, adapting: bool) -> None:
        """Replace some entries of `state`. Never change its tensors in place."""
        raise NotImplementedError

    def carried_attributes(self) -> list[tuple[object, str]] | None:
        """The (object, name) of each attribute that one sweep sets and the next reads.

        After warm-up on an accelerator, a sweep is recorded and replayed as a function of the state
        and these attributes. Each must hold tensors, or a number that cycles through a few values.
        None means that the block cannot be replayed.
        """
        return None

    def statistics(self) -> dict[str, Tensor]:
        """`[chain]` values to log after the sweep."""
        return {} if self.log_likelihood is None else {"log_density": self.log_likelihood}
