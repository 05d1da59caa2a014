"""The interface of one update within a Gibbs sweep."""

from torch import Tensor

from torchdemand.core.param import Param

#: Every parameter's value, `[chain, *shape]`, in float64. Parameters read it while blocks run.
State = dict[Param, Tensor]


class Block:
    """One step of a sweep, which leaves the posterior invariant."""

    #: `[chain]`, up to a constant. A block sets it if its update computes it anyway.
    log_likelihood: Tensor | None = None

    def update(self, state: State, adapting: bool) -> None:
        """Replace some entries of `state`. Tensors in it are never changed in place."""
        raise NotImplementedError

    def carried_attributes(self) -> list[tuple[object, str]] | None:
        """The (owner, name) of each attribute that one sweep leaves for the next, after warm-up.

        On an accelerator a sweep is recorded and replayed, with these as its further inputs. Each
        must hold tensors, or a number that cycles through a few values. None means that the block
        cannot be replayed.
        """
        return None

    def statistics(self) -> dict[str, Tensor]:
        """`[chain]` values to log after the sweep."""
        return {} if self.log_likelihood is None else {"log_density": self.log_likelihood}
