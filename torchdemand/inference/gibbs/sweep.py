"""One Gibbs sweep: an update by each block in turn."""

from typing import Any

from torch import Tensor

from torchdemand.core.param import substitute
from torchdemand.core.replay.step import Replayer
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.mcmc.kernel import Stats


def sweep(blocks: list[Block], state: State, adapting: bool) -> Stats:
    stats: Stats = {}
    with substitute(state):
        for block in blocks:
            block.update(state, adapting)
            stats |= block.statistics()
    return stats


class ReplayedSweep:
    """`sweep` after warm-up, recorded once on an accelerator and then replayed.

    The recording is a function of the state and of the blocks' `carried_attributes`.
    """

    def __init__(self) -> None:
        self.replayer = Replayer()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()  # a checkpoint holds no graphs, so a resumed run records its own

    def __call__(self, blocks: list[Block], state: State) -> Stats:
        declared = [block.carried_attributes() for block in blocks]
        if None in declared:
            return sweep(blocks, state, adapting=False)
        places = [place for each in declared for place in each or ()]

        def read() -> tuple[list[Tensor], list[Any]]:
            return list(state.values()), [getattr(*place) for place in places]

        def write(values: list[Tensor], carried: list[Any]) -> None:
            state.update(zip(list(state), values, strict=True))
            for place, value in zip(places, carried, strict=True):
                setattr(*place, value)

        def step(*before: Any) -> tuple[Stats, Any]:
            write(*before)
            return sweep(blocks, state, adapting=False), read()

        stats, after = self.replayer(step, *read())
        write(*after)
        return stats
