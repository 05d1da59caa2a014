"""The collapsed density and its gradient on the CPU, one chain at a time, in float64."""

import numpy as np

from torchdemand.core.jit.algebra import gather, scatter
from torchdemand.core.jit.compiled import compiled, compiled_in_subprocess, inner
from torchdemand.core.jit.lanes import LANES
from torchdemand.inference.collapse.arrays import Chain, Constants, Series, Shared, workspace
from torchdemand.inference.collapse.backward import build_backward, integrate_backward
from torchdemand.inference.collapse.forward import build, integrate
from torchdemand.inference.collapse.structure import Structure


@compiled
def collapse(
    start: int,
    stop: int,
    s: Structure,
    data: Constants,
    varying: np.ndarray,  # [chain, row, series, period]
    sources: np.ndarray,  # [chain, source]
    first: tuple[int, int],
    local: np.ndarray,  # [chain, series, coefficient]
    shared: np.ndarray,  # [chain, coefficient]
    d_varying: np.ndarray,
    d_sources: np.ndarray,
    density: np.ndarray,  # [chain]
) -> None:
    """`collapse_chain` for chains `start` to `stop`."""
    work = workspace(s, data, varying.shape[1])
    for c in range(start, stop):
        inputs, grads = (varying[c], sources[c]), (d_varying[c], d_sources[c])
        density[c] = collapse_chain(s, data, work, first, inputs, (local[c], shared[c]), grads)


@compiled_in_subprocess
def collapse_chain(
    s: Structure,
    data: Constants,
    work: tuple[Series, Shared],
    first: tuple[int, int],
    inputs: tuple[np.ndarray, np.ndarray],
    coefficients: tuple[np.ndarray, np.ndarray],
    grads: tuple[np.ndarray, np.ndarray],
) -> float:
    """The log density, without the normal prior of u. `d_varying` is set, and `d_sources` added to.

    If `d_sources` is empty, the coefficients from `first` on are written to `local` and `shared`.
    Otherwise those are read: the gradients are of the density plus their products with the
    coefficients.
    """
    (varying, sources), (local, shared), (d_varying, d_sources) = inputs, coefficients, grads
    x, (each, top) = _blank(varying, s), work
    gather(sources, s.noise_at, x.noise)
    gather(sources, s.local_at.ravel(), x.local.ravel())
    gather(sources, s.shared_at.ravel(), x.shared.ravel())
    density = integrate(s, data, x, each, top) + build(s, x, first, each, top)
    if not len(d_sources):
        _write(each, top, local, shared)
        return density
    grad = _blank(d_varying, s)
    build_backward(s, data, x, first, each, top, local, shared, grad)
    integrate_backward(s, data, x, each, top, grad)
    scatter(grad.noise, s.noise_at, d_sources)
    scatter(grad.local.ravel(), s.local_at.ravel(), d_sources)
    scatter(grad.shared.ravel(), s.shared_at.ravel(), d_sources)
    return density


@inner
def _blank(varying: np.ndarray, s: Structure) -> Chain:
    return Chain(
        varying, np.zeros(len(s.noise_at)), np.zeros(s.local_at.shape), np.zeros(s.shared_at.shape)
    )


@inner
def _write(each: Series, top: Shared, local: np.ndarray, shared: np.ndarray) -> None:
    for j in range(len(shared)):
        shared[j] = top.step[j] * (top.margin[j] + top.v[j])
    for g in range(len(local)):
        b, lane = divmod(g, LANES)
        for j in range(local.shape[1]):
            local[g, j] = each.step[b, j, lane] * (each.margin[b, j, lane] + each.v[b, j, lane])
