"""What every benchmark needs: peers' environments, measured subprocesses, results and tables."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

BENCHMARKS = Path(__file__).resolve().parent
ROOT = BENCHMARKS.parent
PEER_PYTHON_VERSION = "3.12"


class BenchmarkError(RuntimeError):
    """An environment could not be made, or a runner failed."""


def log(message: str) -> None:
    """Report progress on stderr, which leaves stdout to the table."""
    print(message, file=sys.stderr, flush=True)


def find_peer_python(given: str | None = None) -> str:
    """Return an interpreter of the version that the peers' requirements were pinned on."""
    for name in [given] if given else [f"python{PEER_PYTHON_VERSION}", "python3"]:
        # A version manager's shim can be on PATH and still not run, so ask it.
        if path := shutil.which(name):
            reply = subprocess.run([path, "-V"], capture_output=True, text=True, check=False)
            if reply.stdout.startswith(f"Python {PEER_PYTHON_VERSION}."):
                return path
    raise BenchmarkError(
        f"The peers need Python {PEER_PYTHON_VERSION}; give the path of one with --peer-python."
    )


def peer_environment(name: str, envs: Path, peer_python: str | None = None) -> Path:
    """Return the interpreter of `envs/name`, made from `requirements/name.txt` if missing."""
    folder = envs.resolve() / name
    python = folder / "bin" / "python"
    # Without this marker, an interrupted install would pass for a finished one.
    unfinished = folder / ".unfinished"
    if python.exists() and not unfinished.exists():
        return python
    base = find_peer_python(peer_python)
    log(f"Installing {name} in {folder}")
    folder.mkdir(parents=True, exist_ok=True)
    unfinished.touch()
    (folder / ".gitignore").write_text("*\n")
    requirements = BENCHMARKS / "requirements" / f"{name}.txt"
    try:
        subprocess.run([base, "-m", "venv", folder], check=True)
        install = [python, "-m", "pip", "install", "--quiet", "--requirement", requirements]
        subprocess.run(install, stdout=sys.stderr, check=True)
    except subprocess.CalledProcessError as error:
        raise BenchmarkError(f"Could not install {name} from {requirements}.") from error
    unfinished.unlink()
    return python


def run_module(python: Path, module: str, request: Mapping[str, Any]) -> dict[str, Any]:
    """Run `python -m module REQUEST_JSON REPLY_FILE` and return the JSON that it writes.

    The whole process's peak resident memory, wall time and CPU time are added to the reply.
    """
    # ROOT comes first so that this checkout is measured, whichever copy is installed.
    env = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(BENCHMARKS)])}
    with tempfile.TemporaryDirectory() as scratch:
        reply, output = Path(scratch, "reply.json"), Path(scratch, "output.log")
        command = [python, "-m", module, json.dumps(request), reply]
        start = time.perf_counter()
        with (
            output.open("wb") as sink,
            subprocess.Popen(command, cwd=scratch, env=env, stdout=sink, stderr=sink) as process,
        ):
            try:
                # Unlike getrusage, wait4 gives this child's peak and not the largest so far.
                _, status, usage = os.wait4(process.pid, 0)
            except BaseException:
                process.kill()
                raise
            process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            tail = "\n".join(output.read_text(errors="replace").splitlines()[-20:])
            raise BenchmarkError(f"{module} exited with status {process.returncode}:\n{tail}")
        return {
            **json.loads(reply.read_text()),
            "peak_rss_gb": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
            "process_seconds": time.perf_counter() - start,
            "process_cpu_seconds": usage.ru_utime + usage.ru_stime,
        }


def machine() -> dict[str, Any]:
    """Describe the hardware, and how busy it is, to be stored beside the timings."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return {
        "cpu": next(names, platform.machine()),
        "cores": os.cpu_count(),
        "system": platform.system(),
        "load_average": os.getloadavg()[0],
    }


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Replace the file in one step, so that an interrupted run keeps its finished results."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    partial.write_text(json.dumps(content, indent=2) + "\n")
    partial.replace(path)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """Lay out a table whose first `labels` columns are text and the rest numbers."""
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * (width - 1) + ("-" if i < labels else ":") for i, width in enumerate(widths)]

    def line(cells: Sequence[str]) -> str:
        padded = (
            cell.ljust(widths[i]) if i < labels else cell.rjust(widths[i])
            for i, cell in enumerate(cells)
        )
        return f"| {' | '.join(padded)} |"

    return "\n".join(map(line, [header, rule, *rows]))
