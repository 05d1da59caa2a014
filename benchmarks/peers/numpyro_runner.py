"""NumPyro's NUTS, with a chain per core, for the runners of torchdemand's own posteriors."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import numpyro

CHAINS = 2
numpyro.set_host_device_count(CHAINS)
numpyro.enable_x64()


def serve(model: Callable[[Any], None]) -> None:
    """Sample `model(data)` for a request with `data`, `draws`, `warmup` and `out`.

    Compilation is not timed: a two-draw run first measures it, and it is taken off.
    """
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_median

    request = json.loads(sys.argv[1])
    data = dict(np.load(request["data"]))

    def run(warmup: int, draws: int) -> tuple[float, MCMC]:
        kernel = NUTS(
            lambda: model(data), init_strategy=init_to_median, **request.get("options", {})
        )
        mcmc = MCMC(
            kernel, num_warmup=warmup, num_samples=draws, num_chains=CHAINS, progress_bar=False
        )
        start = time.perf_counter()
        mcmc.run(jax.random.PRNGKey(0))
        jax.block_until_ready(mcmc.get_samples())
        return time.perf_counter() - start, mcmc

    run(1, 1)
    compiling, _ = run(1, 1)
    seconds, mcmc = run(request["warmup"], request["draws"])
    np.savez(
        request["out"],
        **{name: np.asarray(x) for name, x in mcmc.get_samples(group_by_chain=True).items()},
    )
    reply = {
        "seconds": seconds - compiling,
        "divergences": int(mcmc.get_extra_fields()["diverging"].sum()),
    }
    Path(sys.argv[2]).write_text(json.dumps(reply))
