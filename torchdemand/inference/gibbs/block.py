"""What a Gibbs block is."""

from torch import Tensor

from torchdemand.core.param import Param

#: Every parameter's value, `[chain, *shape]`, in float64. Parameters read it while blocks run.
State = dict[Param, Tensor]


class Block:
    """One step of a sweep, which leaves the posterior invariant."""

    #: By chain, set by a block whose update leaves it known.
    log_likelihood: Tensor | None = None

    def update(self, state: State, adapting: bool) -> None:
        """Replace some entries of `state`. Tensors in it are never changed in place."""
        raise NotImplementedError

    def carried(self) -> list[tuple[object, str]] | None:
        """The attributes that one update leaves for the next after warm-up, each with its owner.

        They hold tensors, or numbers that soon repeat. None means that updates cannot be replayed.
        """
        return None

    def statistics(self) -> dict[str, Tensor]:
        """`[chain]` values to log after the sweep."""
        return {} if self.log_likelihood is None else {"log_density": self.log_likelihood}
