"""One pass through each way in. CI also runs it on Colab's packages, the oldest allowed."""

import jax
import numpy as np
import pytest

import problems_jax as pj
import sfabc_jax as sf

KEY = jax.random.key(0)


def test_solve_with_the_strong_method():
    result = sf.solve(pj.get("g06"), KEY, "sfabc-plus", max_evaluations=2000)
    assert result.f == pytest.approx(pj.info("g06").f_star, abs=1e-4)


def test_a_sweep_of_problems_side_by_side_and_its_report(monkeypatch, tmp_path):
    monkeypatch.setenv("SFABC_JAX_FORM", "accelerator")
    options = {"runs": 2, "max_evaluations": 8000, "progress": False, "out": tmp_path}
    table = sf.sweep(["g08", "g24"], KEY, {"cp": [10, 46]}, **options)
    best = [pj.info(name).f_star for name in ("g08", "g24")]
    np.testing.assert_allclose(table.groupby("problem").f.min(), best, atol=1e-3)
    assert "g24" in (tmp_path / "report.html").read_text("utf-8")


def test_a_black_box():
    result = sf.minimize(lambda x: abs(x[0] - 1), [(-5, 5)], seed=0, max_evaluations=2000)
    assert result.x == pytest.approx([1], abs=1e-3)
