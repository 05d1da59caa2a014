"""Where the tests, experiments and benchmarks find the public tables."""

import os
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[1]


def data_folder() -> Path:
    """TORCHDEMAND_DATA if it is set; else `data` in the checkout; else `../shared/data`."""
    if named := os.environ.get("TORCHDEMAND_DATA"):
        return Path(named).expanduser().resolve()
    own, beside = _ROOT / "data", _ROOT.parent / "shared" / "data"
    return beside if beside.is_dir() and not own.is_dir() else own


def data_file(folder: Path, name: str) -> Path:
    """The path of a table, which must exist."""
    if not (path := folder / name).exists():
        raise FileNotFoundError(f"{path} is missing. docs/public-data.md says how to get it.")
    return path
