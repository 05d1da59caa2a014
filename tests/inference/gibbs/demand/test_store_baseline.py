"""Geweke's test of the sweep under a store baseline, whose scales it holds."""

import pytest
import torch

import torchdemand as td
from tests import helpers
from torchdemand.core.param import substitute
from torchdemand.inference.gibbs.demand.equations import Rotated, _rotate
from torchdemand.inference.gibbs.plan import blocks_for
from torchdemand.inference.prior import prior_draws

CHAINS, SWEEPS = 800, 12


def precision_roots(equations):
    """`[equation, row, row]`: W with W'W the precision of the equation's rows."""
    series, rows = len(equations.of_series), equations.columns.shape[1]
    units = torch.eye(rows, dtype=torch.float64).unflatten(0, (equations.slots, -1))
    solved = equations.covariance.solve(units[equations.slot].expand(series, -1, -1))
    precision = solved.new_zeros(len(equations.item), *units.shape)
    precision[equations.of_series, equations.slot] = solved
    values, vectors = torch.linalg.eigh(precision.flatten(1, 2))
    return (vectors * values.where(values > 1e-10, 0).sqrt()[:, None]).mT


def observe(block, roots):
    """Simulate whitened rows for each chain, and hand them to the block."""
    equations, cross = block.equations, block.cross()
    if substitution := equations.substitution:
        cross = (cross - substitution.centre()) / substitution.reach
    prices, columns = roots @ equations.prices(slice(None)), roots @ equations.columns[..., :-1]

    others = equations.gather([param() for param in equations.params], CHAINS)
    fitted = (prices @ cross[..., None] + columns @ others[..., None])[..., 0]
    errors = block.noise()[..., None] * torch.randn_like(fitted) * roots.any(-1)
    joined = torch.cat([columns.expand(CHAINS, -1, -1, -1), (fitted + errors)[..., None]], -1)
    equations.__dict__["rotated"] = Rotated(*_rotate(prices, joined))


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
@pytest.mark.parametrize(
    "arguments", [{}, {"prior": "hierarchical_ridge"}, {"by_group": True}], ids=str
)
def test_geweke(monkeypatch, arguments):
    for home in ("model", "training_checks"):
        monkeypatch.setattr(f"torchdemand.modules.{home}.check_length", lambda *_: None)
    frame = helpers.shelf(4, 8, 2).drop([1, 6, 20])
    frame["regular"] = frame.groupby("product")["price"].transform("quantile", 0.7)
    model, panel = helpers.moving_system(
        frame,
        regular_price="regular",
        priors={"noise": td.priors.RootInverseGamma(3, 2)},
        **arguments,
    )
    torch.manual_seed(0)
    blocks = blocks_for(model, panel, CHAINS, 0)
    params = {name: param for name, param in model.params.items() if not param.fixed}
    main, roots = blocks[0], precision_roots(blocks[0].equations)
    assert main.joint is not None
    # The solver keeps the prices that it was built with, so give it those of these rows.
    state = {
        params[k]: x for k, x in prior_draws(model, CHAINS, auxiliary=True).items() if k in params
    }
    with substitute(state), torch.no_grad():
        observe(main, roots)
        blocks[0] = main = type(main)(main.equations, main.noise)

    def run(sweeps):
        drawn = prior_draws(model, CHAINS, auxiliary=True)
        state = {param: drawn[name] for name, param in params.items()}
        with substitute(state), torch.no_grad():
            for _ in range(sweeps):
                observe(main, roots)
                for block in blocks:
                    block.update(state, adapting=False)
        assert not sweeps or all((state[p] != drawn[name]).any() for name, p in params.items())
        cross = params["price.cross"].entries
        return {
            name: state[p].reshape(CHAINS, -1)[
                :, cross if name == "price.cross.local" else p.entries
            ]
            for name, p in params.items()
        }

    helpers.assert_same_law(run(SWEEPS), run(0))
