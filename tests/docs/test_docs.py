"""The examples in the manual and in the docstrings run, and the manual's links lead somewhere."""

import doctest
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import problems_jax as pj
import sfabc_jax as sf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = [path for package in (sf, pj) for path in Path(package.__file__).parent.rglob("*.py")]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.parent == ROOT else pytest.mark.slow)
        for page in filter(examples, PAGES)
    ],
)
def test_a_pages_examples_run_in_a_fresh_process(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(examples(page)), "utf-8")
    done = subprocess.run(
        [sys.executable, "page.py"],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "path", sorted(p for p in SOURCES if ">>> " in p.read_text("utf-8")), ids=lambda path: path.stem
)
def test_docstring_examples(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    outcome = doctest.testmod(module)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*sf.__all__, *pj.__all__, *sf.stats.__all__, *sf.plot.__all__]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", reference)] == []


def test_importing_is_light_and_changes_no_setting():
    check = (
        "import sys, jax, sfabc_jax; assert not jax.config.jax_enable_x64; "
        "assert not {'pandas', 'matplotlib', 'scipy.optimize', 'chex', 'optax'} "
        " & set(sys.modules); "
        "jax.config.update('jax_num_cpu_devices', 2)"  # refused once a backend has started
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
