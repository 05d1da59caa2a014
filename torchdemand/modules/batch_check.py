"""Whether a model keeps apart the chains and draws that engines evaluate together."""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.runtime import seeded
from torchdemand.modules.model import Model

_BATCH = 7  # unlikely to match the length of another axis


@torch.no_grad()
@random.redirected(False)  # a part may fix its own random numbers with `torch.manual_seed`
def check_batches(model: Model, **tolerance: Any) -> None:
    """With leading axes on the parameters, each result must equal that of its own values."""
    params = model.params
    singles = [
        {
            name: p.domain.constrain(p.raw + 0.1 * random.randn_like(p.raw))
            for name, p in params.items()
        }
        for _ in range(_BATCH)
    ]

    def evaluate(values: dict[str, Tensor]) -> list[Tensor]:
        with model.using(values):
            priors = (p.log_prior(p()) for p in params.values() if p.prior is not None)
            return [model.log_likelihood(model.panel), *priors]

    stacked = evaluate({name: torch.stack([each[name] for each in singles]) for name in params})
    separate = [torch.stack(each) for each in zip(*map(evaluate, singles), strict=True)]
    torch.testing.assert_close(stacked, separate, **tolerance)


def check_own_parts(model: Model) -> None:
    """Refuse a user's part that mixes up the chains, which would give wrong draws and no error."""
    kinds, libraries = map(type, model.modules()), ("torchdemand", "torch")
    own = {kind.__name__ for kind in kinds if kind.__module__.partition(".")[0] not in libraries}
    if not own:
        return
    # A fit may be in float32, and the engine reports any density that is not finite.
    close = 10 * torch.finfo(model.dtype).eps ** 0.5
    try:
        with seeded(0, model.device):
            check_batches(model, rtol=close, atol=close, equal_nan=True)
    except (AssertionError, RuntimeError) as error:
        raise ValueError(
            f"The model fails when its parameters have leading axes for chains, so check "
            f"{', '.join(sorted(own))} with td.testing. {error}"
        ) from error
