"""The contract checks that the built-in parts pass, for parts of your own.

Each raises an `AssertionError` that says what is wrong, and leaves its argument unchanged.
"""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import FunctionType
from typing import Any

import numpy as np
import torch

from torchdemand import fitting, simulate
from torchdemand.core.component import copy_of
from torchdemand.core.prior import Prior
from torchdemand.core.runtime import seeded
from torchdemand.data.panel import Panel
from torchdemand.errors import DataWarning, check_flag
from torchdemand.inference.optimize.mode import as_one_draw
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.models import MarketingMix
from torchdemand.modules import Adstock, Model, Saturation
from torchdemand.modules.batch_check import check_batches
from torchdemand.modules.model import data_loss
from torchdemand.modules.shares import can_cut, restricted

__all__ = ["check_layer", "check_model", "check_penalty", "check_prior"]

_CPU = torch.device("cpu")
_STEP = 1e-6
_COMPILER = "2.13"  # the first torch whose compiler is known to follow the built-in parts
# The size of x, and the step.
_PROX_CASES = [(0.01, 0.1), (0.3, 0.1), (1, 0.5), (3, 1.0), (1, 3.0), (30, 1.0), (300, 1.0)]


def check_model(model: Model, *, transforms: bool = True) -> None:
    """Check gradients, batch shapes, `series_axes`, use of later rows, dtype, device and saving.

    Args:
        model: a model that holds your terms or likelihood. A small panel keeps it quick, and
            `series_axes` can only be checked on one with several series.
        transforms: also check `inference_mode`, safetensors, `torch.func` and `torch.compile`,
            which takes some seconds.
    """
    checks = [_gradients, check_batches, _series_axes, _no_look_ahead, _dtype_and_device, _saving]
    if check_flag("transforms", transforms):
        checks += [_inference_mode, _safetensors, _functional]
        is_recurrent = any(isinstance(each, torch.nn.RNNBase) for each in model.modules())
        if torch.__version__ >= _COMPILER and not is_recurrent:  # torch compiles no such layer
            checks.append(_compiles)
    own = copy_of(model).to(_CPU, torch.float64).eval()
    with seeded(0, _CPU), warnings.catch_warnings(action="ignore", category=DataWarning):
        with torch.no_grad():
            for raw in own.parameters():
                raw.add_(0.1 * torch.randn_like(raw) * raw.requires_grad)
        for check in checks:
            with _required(str(check.__doc__)):
                check(copy_of(own))  # a copy has empty caches, as a new model does


def check_layer(layer: Adstock | Saturation, *, transforms: bool = True) -> None:
    """`check_model` on a small marketing mix that uses this layer, and a curve's own shape.

    Args:
        layer: an instance of your `Adstock` or `Saturation`.
        transforms: as for `check_model`.
    """
    with _required("A model must be able to use the layer."):
        model = _small_mix(**{"adstock" if isinstance(layer, Adstock) else "saturation": layer})
    if isinstance(layer, Saturation):
        x = torch.linspace(0.01, 3, 50, dtype=torch.float64).expand(2, -1)
        curve = model.terms["media"].saturation
        _require((curve(x).diff() >= -1e-12).all(), "The curve must not fall as spend rises.")
        same = torch.allclose(curve(x)[:, :9], curve(x[:, :9]))
        _require(same, "The curve must treat each period on its own.")
    check_model(model, transforms=transforms)


def check_prior(prior: Prior, *, transforms: bool = True) -> None:
    """`check_model` on a small marketing mix that has this prior on its controls.

    Args:
        prior: an instance that suits effects of about one.
        transforms: as for `check_model`.
    """
    check_model(_small_mix(priors={"controls": prior}), transforms=transforms)


def check_penalty(penalty: Any, shape: tuple[int, ...] = (6,)) -> None:
    """That `prox(x, step)` minimises `½|v - x|² + step value(v)`, against many other points.

    Args:
        penalty: any object with `value` and `prox`, with its strength set.
        shape: of the random `x` that it is tried on.
    """
    with seeded(0, _CPU):
        for size, step in _PROX_CASES:
            x = size * torch.randn(shape, dtype=torch.float64)
            given = x.clone()
            best = penalty.prox(given, step)
            _require(torch.equal(given, x), "prox must not change its input.")
            _require(best.shape == x.shape, "prox must keep its input's shape.")
            in_float32 = penalty.prox(x.float(), step)
            _require(in_float32.dtype == torch.float32, "prox must keep the dtype.")
            nearby = [best + s * torch.randn_like(x) for s in (1e-4, 0.01, 0.3) for _ in range(20)]
            candidates, shares = [x, 0 * x, *nearby], torch.linspace(0, 1, 11)
            for unit in torch.eye(x.numel(), dtype=x.dtype).reshape(-1, *shape):
                candidates += [best + unit * (share * x - best) for share in shares]
                candidates += [best + 1e-4 * unit, best - 1e-4 * unit]
            points = [best, *candidates]
            costs = [(v - x).square().sum() / 2 + step * penalty.value(v).sum() for v in points]
            first, *rest = map(float, costs)
            _require(
                first <= min(rest) + 1e-9 * max(size, 1) ** 2,
                f"prox at step {step} is not the minimiser: it reaches {first:.9g}, and another "
                f"point {min(rest):.9g}.",
            )


@contextmanager
def _required(rule: str) -> Iterator[None]:
    """Report any failure in the block as a breach of this rule, which is a check's docstring."""
    try:
        yield
    except (AssertionError, RuntimeError, TypeError, ValueError, IndexError) as error:
        raise AssertionError(f"{rule} {error}") from error


def _require(holds: Any, message: str) -> None:
    if not holds:
        raise AssertionError(message)


def _small_mix(**arguments: Any) -> Model:
    frame = simulate.marketing_mix(2, 40).frame
    # Effects of about one, which suit a prior that is stated in the user's units.
    frame = frame.assign(**{name: frame[name] / frame[name].mean() for name in ("sales", "price")})
    panel = Panel.from_frame(frame, "week", "region")
    plain: Any = {"baseline": "fixed", "pool_roi": False, "lags": 8, "seasonality": 0}
    return MarketingMix(panel, "sales", ["tv", "search"], ["price"], **plain, **arguments)


def _gradients(model: Model) -> None:
    """The loss must be finite, with gradients that match finite differences: no detach or cast."""
    model.loss(model.panel).backward()
    wrong = []
    for name, param in model.params.items():
        if not param.raw.requires_grad:
            continue
        direction = torch.randn_like(param.raw)
        start = param.raw.detach().clone()
        ends = []
        for sign in (1, -1):
            param.raw.data = start + sign * _STEP * direction
            ends.append(model.loss(model.panel).item())
        param.raw.data = start
        slope = 0.0 if param.raw.grad is None else float((param.raw.grad * direction).sum())
        numeric = (ends[0] - ends[1]) / (2 * _STEP)
        close = abs(slope - numeric) <= 1e-4 * abs(numeric) + 1e-8 * (1 + abs(ends[0]))
        wrong += [] if close else [f"{name!r} they are {slope:.6g} and {numeric:.6g}"]
    _require(not wrong, f"For {'; for '.join(wrong)}.")


def _series_axes(model: Model) -> None:
    """`series_axes` must name all that is read by series, and no series may depend on another."""
    for part in (model.likelihood, *model.terms.values()):
        name = type(part).__name__
        _require("series_axes" not in vars(part), f"{name} must declare it in the class body.")
    whole, free = model.prepare(model.panel), [x for x in model.parameters() if x.requires_grad]
    for parity in (0, 1):
        chosen = torch.arange(len(whole.observed))[:, None] % 2 == parity
        if not can_cut(model) or (cut := restricted(model, whole, chosen)).series is None:
            continue
        batch = replace(whole, observed=whole.observed & chosen, target=whole.target * chosen)
        losses = [data_loss(model, each) for each in (cut, batch)]
        found, expected = (
            (x, *torch.autograd.grad(x, free, materialize_grads=True)) for x in losses
        )
        differs = "With half of the series, the loss or its gradient differs from the uncut one."
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6, msg=differs)


@torch.no_grad()
def _no_look_ahead(model: Model) -> None:
    """A row must not depend on much later rows: take means and scales in setup, not in forward."""
    panel, half = model.panel, model.panel.shape[1] // 2
    late, changed = panel.row_period >= 1.5 * half, {}
    for name in (n for term in model.terms.values() for n in term.columns_with_range(panel)):
        # A series' first value may stand for the periods before it.
        begun = ~np.isnan(panel.array(name)[:, :half]).all(1)[panel.row_series]
        changed[name] = panel.numbers(name) * np.where(late & begun, 1.5, 1)
    before, after = (model(x)[..., :half] for x in (panel, panel.assign(changed)))
    torch.testing.assert_close(after, before)


@torch.no_grad()
def _dtype_and_device(model: Model) -> None:
    """Every tensor must follow the model's dtype and device: keep constants in buffers."""
    narrow, expected = copy_of(model).float(), model(model.panel)
    # A tensor made without a device lands on meta, and fails when it meets real data.
    with torch.device("meta"):
        found, loss = narrow(narrow.panel), narrow.loss(narrow.panel)
    _require(loss.device == _CPU, "The loss left the device.")
    torch.testing.assert_close(found, expected.float(), rtol=1e-3, atol=1e-3)


def _saving(model: Model) -> None:
    """A saved fit must load as it was."""
    draws = as_one_draw(model, {name: param() for name, param in model.params.items()})
    result = Result(draws, Diagnostics(True, "", 0))
    fit = fitting.Fit(model, model.panel, result, {"method": "map"})
    with tempfile.TemporaryDirectory() as folder:
        fit.save(folder)
        _require(fitting.load(folder).predict().equals(fit.predict()), "Its predictions differ.")


def _inference_mode(model: Model) -> None:
    """Training must work after a pass under `torch.inference_mode`: keep no tensor from a call."""
    with torch.inference_mode():
        before = model.loss(model.panel)
    (loss := model.loss(model.panel)).backward()
    torch.testing.assert_close(loss, before)


def _safetensors(model: Model) -> None:
    """The state must go into safetensors, so parameters and buffers must be contiguous."""
    state = model.state_dict().items()
    scattered = [name for name, x in state if isinstance(x, torch.Tensor) and not x.is_contiguous()]
    _require(not scattered, f"These are not: {', '.join(scattered)}.")


def _functional(model: Model) -> None:
    """`torch.func` must work: no `if` on a parameter, and no writing of one into another tensor."""
    free = {name: x for name, x in model.named_parameters() if x.requires_grad}
    values = {name: x.detach() for name, x in free.items()}
    tangents = {name: torch.randn_like(x) for name, x in values.items()}

    def loss(given: dict[str, Any]) -> torch.Tensor:
        return torch.func.functional_call(model, given, (model.panel,), {"loss": True})

    pairs = {name: torch.stack([x, x + 0.01 * tangents[name]]) for name, x in values.items()}
    batched = torch.func.vmap(torch.func.grad(loss))(pairs)
    slope = torch.func.jvp(loss, (values,), (tangents,))[1]
    grads = torch.autograd.grad(loss(free), list(free.values()), materialize_grads=True)
    expected = sum((grad * x).sum() for grad, x in zip(grads, tangents.values(), strict=True))
    found = [*(batched[name][0] for name in free), slope]
    torch.testing.assert_close(found, [*grads, expected], rtol=1e-6, atol=1e-6)


def _compiles(model: Model) -> None:
    """The loss must compile as one graph: keep NumPy and tests of values in setup or prepare."""

    def loss(model: Model, batch: Any) -> torch.Tensor:
        return model.loss(batch)

    # torch allows a function only a few compilations, so each check gets a new one.
    fresh, batch = FunctionType(loss.__code__.replace(), globals()), model.prepare(model.panel)
    compiled = torch.compile(fresh, fullgraph=True, dynamic=False, backend="eager")
    torch.testing.assert_close(compiled(model, batch), model.loss(batch))
