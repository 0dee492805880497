"""Runs the examples of some pages of the manual, and puts the pictures that they save in docs/.

python scripts/draw_examples.py docs/start.md docs/analysis.md
"""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image


def draw(page: Path) -> None:
    examples = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(examples), {"__name__": __name__})
        for path in Path().glob("*.png"):
            with Image.open(path) as picture:  # A palette makes the file much smaller.
                picture.convert("RGB").quantize(128).save(page.parent / path.name, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    matplotlib.use("agg")
    for page in parser.parse_args().pages:
        draw(page.resolve())
