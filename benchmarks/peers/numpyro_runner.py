"""One chain of NumPyro's NUTS, for the runners of torchdemand's own posteriors."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.infer import NUTS, init_to_median

numpyro.enable_x64()


def serve(model: Callable[[Any], None]) -> None:
    """Sample `model(data)` for a request with `data`, `seed`, `warmup`, `draws` and `out`.

    Compilation is not timed.
    """
    request = json.loads(sys.argv[1])
    data = {name: jax.numpy.asarray(x) for name, x in np.load(request["data"]).items()}
    kernel = NUTS(model, init_strategy=init_to_median, **request.get("options", {}))
    state = kernel.init(
        jax.random.PRNGKey(request["seed"]), request["warmup"], model_args=(data,), model_kwargs={}
    )
    advance = jax.jit(lambda state, data: kernel.sample(state, (data,), {}))
    jax.block_until_ready(advance(advance(state, data), data))
    start, kept = time.perf_counter(), []
    for _ in range(request["warmup"] + request["draws"]):
        state = advance(state, data)
        kept.append((state.z, state.diverging))
    points, diverging = jax.tree.map(lambda *each: np.stack(each), *kept[request["warmup"] :])
    seconds = time.perf_counter() - start
    np.savez(request["out"], **jax.vmap(kernel.postprocess_fn((data,), {}))(points))
    Path(sys.argv[2]).write_text(
        json.dumps({"seconds": seconds, "divergences": int(diverging.sum())})
    )
