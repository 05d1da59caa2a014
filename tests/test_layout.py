import ast
import importlib
from pathlib import Path

import grimp
import pytest

import torchdemand as td

PACKAGE = Path(td.__file__).parent


def test_no_two_files_import_each_other():
    graph = grimp.build_graph("torchdemand", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(imports) > 100
    assert [(a, b) for a in imports for b in imports[a] if a in imports[b]] == []


def baselines_imported(source):
    """The names that come from a baseline's files, by any route, apart from the protocols."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found += [each.name for each in node.names if each.name.startswith("torchdemand")]
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("torchdemand.modules"):
            for each in node.names:
                value = getattr(importlib.import_module(node.module), each.name)
                homes = {node.module, getattr(value, "__module__", getattr(value, "__name__", ""))}
                homes.discard("torchdemand.modules.baseline.protocol")
                found += [each.name] * any(".baseline" in home for home in homes)
    return found


def test_no_engine_imports_a_concrete_baseline():
    files = [*(PACKAGE / "inference").rglob("*.py"), PACKAGE / "modules" / "minibatch.py"]
    found = {path.name: baselines_imported(path.read_text(encoding="utf-8")) for path in files}
    assert len(found) > 50
    assert {name: each for name, each in found.items() if each} == {}


@pytest.mark.parametrize(
    "source",
    [
        "from torchdemand.modules import Model, StoreBaseline",
        "from torchdemand.modules.baseline.moving import MovingBaseline as Other",
        "from torchdemand.modules.baseline import moving",
        "import torchdemand.modules",
    ],
)
def test_each_route_to_a_baseline_is_seen(source):
    assert len(baselines_imported(source)) == 1
