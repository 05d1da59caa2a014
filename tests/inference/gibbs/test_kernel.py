import pytest

import torchdemand as td
from tests import helpers

Gibbs = td.inference.Gibbs


@pytest.mark.parametrize(("build", "usual"), [(helpers.system, 300), (helpers.moving_system, 100)])
def test_the_default_warmup_can_be_read_and_overridden_on_the_class(build, usual, monkeypatch):
    model, _ = build(helpers.shelf(4, 30))
    assert (Gibbs.default_warmup, Gibbs(model).default_warmup) == (300, usual)
    for length in (7, 300):
        assert type("Own", (Gibbs,), {"default_warmup": length})(model).default_warmup == length
    kernel = Gibbs(model)
    kernel.default_warmup = 5
    assert (kernel.default_warmup, Gibbs(model).default_warmup) == (5, usual)
    monkeypatch.setattr(Gibbs, "default_warmup", 9)
    assert Gibbs(model).default_warmup == 9
