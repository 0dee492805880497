"""Runs the examples of docs/analysis.md, and puts the pictures that they save beside the page."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    matplotlib.use("agg")
    page = (DOCS / "analysis.md").read_text("utf-8")
    examples = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(examples), {})
        for path in Path().glob("*.png"):
            with Image.open(path) as picture:  # A palette makes the file much smaller.
                picture.convert("RGB").quantize(128).save(DOCS / path.name, optimize=True)


if __name__ == "__main__":
    main()
