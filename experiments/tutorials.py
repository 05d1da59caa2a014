"""Runs the tutorials, and renews the pictures and the printed tables in docs/tutorials.

    python experiments/tutorials.py [price-a-category ...]

Read the prose afterwards, to see that it still holds.
"""

import argparse
import contextlib
import io
import re
import sys
import tempfile
import time
import types
from pathlib import Path

import pandas as pd
from PIL import Image

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "tutorials"
# A block of code, and the block of text that may follow it with what it prints.
STEP = re.compile(r"```python\n(.*?)```(\n\n```text\n.*?```)?", re.DOTALL)
SCRIPT = re.compile(r'```python title="(.*?)"\n(.*?)```', re.DOTALL)


def renew(page: Path) -> None:
    sys.modules["tutorial"] = module = types.ModuleType("tutorial")  # torch.compile imports it
    names = vars(module)

    def run(step: re.Match[str]) -> str:
        code, printed = step[1], io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(compile(code, page.name, "exec"), names)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{code}```" + (f"\n\n```text\n{lines}```" if lines else "")

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        sys.path.insert(0, scratch)
        for name, script in SCRIPT.findall(page.read_text("utf-8")):
            Path(name).write_text(script)
        page.write_text(STEP.sub(run, page.read_text("utf-8")), "utf-8")
        for path in Path().glob("*.png"):
            picture = Image.open(path).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            picture.save(FOLDER / path.name, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", help="by default all")
    pages = [FOLDER / f"{name}.md" for name in parser.parse_args().pages]
    pd.set_option("display.width", 120, "display.max_columns", 20)
    for page in pages or sorted(FOLDER.glob("*.md")):
        start = time.process_time()
        renew(page)
        print(f"{page.name}: {time.process_time() - start:.0f} CPU seconds")


if __name__ == "__main__":
    main()
