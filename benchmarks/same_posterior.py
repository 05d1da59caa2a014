"""Comparing a fit with NumPyro's NUTS on the identical posterior."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from harness import run_module

import torchdemand as td
from torchdemand.inference.mcmc.diagnostics import rhat_and_ess

CHAINS = 2
HEADER = ["sampler", "seconds", "least ESS", "max R-hat", "ESS/s", "over NumPyro"]


def compare(
    python: Path, runner: str, data: dict[str, Any], fit: td.Fit, seconds: float, **request: Any
) -> list[list[str]]:
    """Table rows for both samplers. Also prints how far apart their posterior means are."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), **data)

        def chain(seed: int) -> dict[str, Any]:
            paths = {"data": f"{folder}/data.npz", "out": f"{folder}/{seed}.npz"}
            return run_module(python, runner, request | paths | {"seed": seed})

        # A process per core.
        with ThreadPoolExecutor(CHAINS) as pool:
            replies = list(pool.map(chain, range(CHAINS)))
        chains = [dict(np.load(f"{folder}/{seed}.npz")) for seed in range(CHAINS)]
    draws = {
        name: np.stack([each[name] for each in chains])
        for name in chains[0]
        if name in fit.result.draws
    }
    reply = {
        key: total(each[key] for each in replies)
        for key, total in (("seconds", max), ("divergences", sum))
    }
    rhats, sizes, gaps = [], [], []
    for name, value in draws.items():
        flat = value.reshape(*value.shape[:2], -1)
        ours = fit.result.draws[name].flatten(0, 1).numpy()
        entries = fit.result.entries[name].numpy() if fit.result.entries else slice(None)
        rhat, ess = rhat_and_ess(flat[..., entries])
        rhats.append(rhat.max())
        sizes.append(ess.min())
        gaps.append(np.abs(flat.mean((0, 1)) - ours.mean(0).ravel()) / ours.std(0).ravel())
    print(
        f"Median gap between the means: {np.median(np.concatenate(gaps)):.2f} posterior sd; "
        f"NumPyro had {reply['divergences']} divergences"
    )
    results = {
        "NumPyro NUTS": (reply["seconds"], min(sizes), max(rhats)),
        "torchdemand": (seconds, fit.diagnostics.min_ess, fit.diagnostics.max_rhat),
    }
    rate = min(sizes) / reply["seconds"]
    return [
        [
            name,
            f"{time:.1f}",
            f"{ess:.0f}",
            f"{rhat:.3f}",
            f"{ess / time:.3g}",
            f"{ess / time / rate:.1f}",
        ]
        for name, (time, ess, rhat) in results.items()
    ]
