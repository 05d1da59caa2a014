"""A program written against a release keeps working."""

import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import pytest

import torchdemand as td
from tests import helpers
from tests.released.record import HOMES, describe, interface, read
from torchdemand.cli.commands import commands

RELEASES = sorted(Path(__file__).parent.glob("*.jsonl"))
FIRST = Path(__file__).with_name("ba2bf9e.jsonl")

# Each default that has changed, as `breaks` words it, and what a user does to keep the old result.
_STEPS = {
    "MarketingMix: lags=8": 'Pass baseline="fixed", pool_roi=False, lags=8.',
    "MarketingMix: baseline='moving'": "Pass that.",
    "MarketingMix: pool_roi=True": "Pass that.",
    "DemandSystem: baseline=None": "Pass that.",
    "DemandSystem: likelihood='gaussian'": "Pass baseline=None.",
}
UPGRADE_STEPS = {
    f"{owner}.{old} is now 'auto'": step
    for owner in ("td", "td.models")
    for old, step in _STEPS.items()
}


@dataclass
class Call:
    positional: list = field(default_factory=list)
    keywords: set = field(default_factory=set)
    defaults: dict = field(default_factory=dict)  # None where there is none
    stars: set = field(default_factory=set)

    @classmethod
    def of(cls, parameters):
        call, keyword_only = cls(), False
        for parameter in parameters:
            name, _, default = parameter.partition("=")
            if name == "/":
                call.keywords.clear()
            elif name.startswith("*"):
                keyword_only = True
                if name != "*":
                    call.stars.add("**kwargs" if name.startswith("**") else "*args")
            elif not name.startswith("_"):  # private, as members of such names are
                call.keywords.add(name)
                call.defaults[name] = default or None
                if not keyword_only:
                    call.positional.append(name)
        return call


def refusals(before, now):
    """Why a call that fitted the parameters `before` might fail now, or mean something else."""
    old, new = Call.of(before), Call.of(now)
    yield from (f"no longer takes {star}" for star in old.stars - new.stars)
    if "*args" in old.stars and len(new.positional) > len(old.positional):
        yield "a new parameter takes from *args"
    # Only a parameter that had no keyword may be renamed.
    at_place = dict(zip(old.positional, new.positional, strict=False))
    heirs = {n: n if n in old.keywords else at_place.get(n, n) for n in old.defaults}
    for name, heir in heirs.items():
        was, default = old.defaults[name], new.defaults.get(heir)
        if name in old.keywords and name not in new.keywords:
            yield f"no longer takes the keyword {name}"
        elif name in old.positional and at_place.get(name) != heir:
            yield f"{name} has left its position"
        elif was is not None and default != was:
            yield f"{name}={was} is now {default or 'required'}"
    for name, default in new.defaults.items():
        if default is None and name not in heirs.values():
            yield f"newly requires {name}"


def breaks(released, today):
    found = set()
    for (owner, member), before in released.items():
        now = today.get((owner, member))
        if now is None:
            found.add(f"{owner}.{member}: is gone")
        elif isinstance(before, tuple) and isinstance(now, tuple):
            found |= {f"{owner}.{member}: {reason}" for reason in refusals(before, now)}
        elif before != now:
            found.add(f"{owner}.{member}: is another kind of thing")
    return found


def test_every_released_call_is_still_accepted():
    today = interface()
    found = {each for path in RELEASES for each in breaks(read(path), today)}
    assert sorted(found) == sorted(UPGRADE_STEPS)
    for change, step in UPGRADE_STEPS.items():
        assert step and " is now " in change and not change.endswith("required")


def test_released_names_import_whichever_package_comes_first():
    names = {key for path in RELEASES for key in read(path)}
    lines = ["import sys"]
    for home in HOMES:
        own = sorted(name for owner, name in names if owner == home.replace("torchdemand", "td"))
        lines += [
            f"from {home} import {', '.join(own)}",
            "for _ in [m for m in sys.modules if m.startswith('torchdemand')]: del sys.modules[_]",
        ]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


STOPPING = "warmup draws min_ess max_rhat max_draws"
SEARCH = "criterion folds split strengths refit tolerance max_steps"


@pytest.mark.parametrize(
    ("build", "table", "method", "options"),
    [
        ("mix", "sales", "hmc", f"chains collapse reflect target_accept {STOPPING}"),
        ("mix", "sales", "gibbs", f"chains {STOPPING}"),
        ("mix", "sales", "nuts", f"chains target_accept max_tree_depth {STOPPING}"),
        ("mix", "sales", "svi", "max_steps learning_rate particles draws"),
        ("mix", "sales", "map", "optimizer starts use_priors tolerance max_steps"),
        ("mix", "sales", "proximal", "tolerance max_steps"),
        ("mix", "sales", "prior", "draws"),
        ("sparse", "deals", "coordinate", SEARCH),
        ("sparse", "deals", "proximal", SEARCH),
        ("var", "chain", "proximal", "criterion bootstrap smoothing tolerance max_steps"),
    ],
)
def test_each_method_keeps_the_options_that_no_signature_shows(build, table, method, options):
    model, panel = getattr(helpers, build)(getattr(helpers, table)())
    # The first unknown option is the one named, so all before the last are known.
    with pytest.raises(TypeError, match="no option 'unheard_of'"):
        td.fit(model, panel, method, **dict.fromkeys(options.split()), unheard_of=1)


@pytest.mark.parametrize(
    ("now", "reason"),
    [
        (lambda a, b=1, *, c=2, **more: 0, None),
        (lambda a=0, b=1, c=2, d=3, *rest, e=4, **others: 0, None),
        (lambda b=1, a=0, *, c=2, **more: 0, "a has left its position"),
        (lambda a, d=0, b=1, *, c=2, **more: 0, "b has left its position"),
        (lambda a, *, b=1, c=2, **more: 0, "b has left its position"),
        (lambda a, /, b=1, *, c=2, **more: 0, "no longer takes the keyword a"),
        (lambda a, b=1, *, see=2, **more: 0, "no longer takes the keyword c"),
        (lambda a, b, *, c=2, **more: 0, "b=1 is now required"),
        (lambda a, b=1, *, c=3, **more: 0, "c=2 is now 3"),
        (lambda a, b=1, *, c=2, d, **more: 0, "newly requires d"),
        (lambda a, b=1, *, c=2: 0, "no longer takes **kwargs"),
    ],
)
def test_a_signature_may_only_grow(now, reason):
    found = list(refusals(describe(lambda a, b=1, *, c=2, **more: 0), describe(now)))
    assert reason in found if reason else not found


def test_breaks_planted_in_the_package_are_found(monkeypatch):
    before = breaks(read(FIRST), interface())
    flags = {param.opts[0]: param for param in commands.commands["optimize"].params}
    monkeypatch.setattr(td.analysis, "__all__", [n for n in td.analysis.__all__ if n != "roi"])
    monkeypatch.delattr(td.Fit, "to_arviz")
    monkeypatch.setattr(td.Fit, "save", lambda self, folder: None)
    monkeypatch.setattr(td.Fit, "report", property(lambda self: None))
    monkeypatch.delitem(td.Backtest.__annotations__, "folds")
    monkeypatch.setattr(td.priors.Beta, "__init__", lambda self, b, a: None)
    monkeypatch.setattr("torchdemand.errors.DataError", type("DataError", (LookupError,), {}))
    monkeypatch.delitem(commands.commands, "demo")
    monkeypatch.setattr(flags["--total"], "opts", ["--budget"])
    monkeypatch.setattr(flags["--periods"], "required", True)
    monkeypatch.setattr(flags["--objective"].type, "choices", ("profit",))
    assert breaks(read(FIRST), interface()) - before >= {
        "td.analysis.roi: is gone",
        "td.Fit.to_arviz: is gone",
        "td.Fit.save: no longer takes the keyword path",
        "td.Fit.report: is another kind of thing",
        "td.Backtest.folds: is gone",
        "td.priors.Beta: a has left its position",
        "td.DataError.derives from ValueError: is gone",
        "command.demo: is gone",
        "command.optimize: no longer takes the keyword --total",
        "command.optimize: --periods=None is now required",
        "command.optimize.--objective accepts revenue: is gone",
    }
