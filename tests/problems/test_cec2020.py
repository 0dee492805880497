"""The CEC 2020 real-world problems against their organisers' code.

`fixtures/cec2020-reference.npz` holds each problem's bounds, and rows of x, f, g and h. They are
what `Cal_par.m` and `cec20_func.m` give (Kumar, Wu, Ali, Mallipeddi, Suganthan and Das, 2020,
https://github.com/P-N-Suganthan/2020-RW-Constrained-Optimisation), under GNU Octave or from an
evaluator that agrees with them to 1e-9.

The 17 problems that need the organisers' tables are compared if SFABC_CEC2020_DATA names their
folder. Without it they are checked on made-up tables, against the physics in complex NumPy.
"""

import json
import os
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize

import problems_jax as pj
from problems_jax._suites import data_files, registry
from problems_jax._suites.cec2020 import gripper, tables
from sfabc_jax._studies import inputs
from sfabc_jax._xla.modes import enable_x64

NAMES = [f"rc{number:02}" for number in range(1, 58)]
TABLED = NAMES[33:43] + NAMES[50:]
FREE = [name for name in NAMES if name not in TABLED]
DATA = os.environ.get("SFABC_CEC2020_DATA")
REFERENCE = Path(__file__).parents[1] / "fixtures/cec2020-reference.npz"
POINTS = json.loads((Path(__file__).parents[2] / "docs/cec2020-points.json").read_text())
# The variables that the organisers' code rounds, counted from 1.
ROUNDED = {
    **{"rc08": [2], "rc09": [3], "rc10": [3], "rc11": [5, 6], "rc12": [4, 5, 6, 7], "rc13": [4, 5]},
    **{"rc14": [1, 2, 3], "rc18": [1, 2], "rc22": range(1, 10), "rc26": range(1, 23)},
    **{"rc28": [3], "rc30": [1, 3]},
}


def reference(key):
    with np.load(REFERENCE) as arrays:
        return arrays[key]


def values(problem, points):
    """A row of f, g and h for each point."""
    with enable_x64(True):
        lowered = jax.jit(jax.vmap(problem._values)).lower(points)
        return np.column_stack(lowered.compile({"xla_backend_optimization_level": 0})(points))


@pytest.fixture
def made_up(tmp_path, monkeypatch):
    """Random tables in `tmp_path`, which the reader takes for the organisers'."""
    rng = np.random.default_rng(0)
    found = {name: rng.uniform(0.5, 2, table.shape) for name, table in tables.TABLES.items()}
    found["PS2_P"][:, 4] = found["PS2_Q"][:, 4] = 1
    ends = np.arange(2, 39)
    found["PS14_linedata"][:, [0, 1, 4, 5]] = np.c_[rng.integers(1, ends), ends, 0 * ends, ends**0]
    for name, table in found.items():
        np.savetxt(tmp_path / f"Function{name}.txt", table)
        monkeypatch.setitem(
            tables.TABLES, name, tables.Signature(table.shape, data_files.digest(table))
        )
    monkeypatch.setattr(registry, "_READ", {})
    return found


@pytest.mark.parametrize("name", NAMES)
def test_values_are_the_organisers(name):
    if name in TABLED and not DATA:
        pytest.skip("needs SFABC_CEC2020_DATA")
    points, expected = np.hsplit(reference(name), [pj.info(name).dimension])
    found = values(pj.get(name, data=DATA), points)
    if name == "rc30":  # g7 is the rounding error of g2
        assert (found[:, 7] == 0).all() and (abs(expected[:, 7]) < 1e-15 * expected[:, 2]).all()
        expected[:, 7] = 0
    # Octave's fminbnd stops a little later than MATLAB's.
    np.testing.assert_allclose(found, expected, rtol=1e-6 if name == "rc24" else 1e-9, atol=1e-12)


def test_the_grippers_search_is_brents():
    """SciPy's `fminbound` has the tolerances of MATLAB's `fminbnd`."""

    def force(z, a, b, c, e, length):
        run, diagonal = length - z, np.hypot(length - z, e)
        alpha = np.arccos((a**2 + diagonal**2 - b**2) / (2 * a * diagonal))
        beta = np.arccos((b**2 + diagonal**2 - a**2) / (2 * b * diagonal))
        return 100 * b * np.sin(alpha + beta) / (2 * c * np.cos(alpha + np.arctan(e / run)))

    def least(function):
        return scipy.optimize.fminbound(function, 0, gripper.STROKE, xtol=1e-4, full_output=True)[1]

    def spread(x):
        links = x[[0, 1, 2, 3, 5]]
        return -least(lambda z: -force(z, *links)) - least(lambda z: force(z, *links))

    low, high = [145, 120, 100, 0, 10, 140, 1], [150, 145, 200, 10, 150, 250, 3]
    points = np.random.default_rng(1).uniform(low, high, (40, 7))
    expected = np.array([spread(x) for x in points])
    smooth = expected < 1e4  # at a pole of the force, rounding decides where a search ends
    assert smooth.sum() > 20
    np.testing.assert_allclose(values(pj.get("rc24"), points)[smooth, 0], expected[smooth], 1e-9)


def test_the_suite_has_the_organisers_sizes_bounds_and_integers(made_up, tmp_path):
    assert [problem.name for problem in pj.suite("cec2020")] == FREE
    problems = pj.suite("cec2020", data=tmp_path)
    assert [problem.name for problem in problems] == NAMES
    for problem, name in zip(problems, NAMES, strict=True):
        info, counts = pj.info(name), registry.constraint_counts(name)
        np.testing.assert_allclose(
            [problem.lower, problem.upper], reference(f"{name}_bounds"), 1e-15
        )
        assert [index + 1 for index in problem._variables.integers] == [*ROUNDED.get(name, [])]
        assert problem.lower.shape == (info.dimension,) and info.x_star is None
        assert reference(name).shape[1] == info.dimension + 1 + sum(counts)
        assert pickle.loads(pickle.dumps(problem)).name == name

        with enable_x64(False):
            traced = jax.make_jaxpr(problem._values)(problem.lower.astype(np.float32))
        shapes = [(value.shape, value.dtype) for value in traced.out_avals]
        assert shapes == [(shape, np.float32) for shape in [(), counts[:1], counts[1:]]]
        assert len(traced.eqns) < 300 and "while[" not in str(traced), name


def test_a_feeder_obeys_its_equations(made_up, tmp_path):
    x = np.random.default_rng(1).uniform(-1, 1, 158)
    voltage = np.r_[1, x[:37] + 1j * x[37:74]]
    power = x[74:111] + 1j * x[111:148]
    current = (made_up["PS2_G"] + 1j * made_up["PS2_B"]) @ voltage
    p, q = (made_up[k][:, 0] * abs(voltage) ** made_up[k][:, 5] for k in ("PS2_P", "PS2_Q"))
    supply = np.r_[np.zeros(32), x[148:153] + 1j * x[153:]]
    flow, net = current[1:] - np.conj(power / voltage[1:]), power - supply + (p + 1j * q)[1:]
    loss = np.conj(current[0]) + power.sum()
    expected = np.r_[(loss.real + loss.imag) / 2, flow.real, flow.imag, net.real, net.imag]
    np.testing.assert_allclose(values(pj.get("rc36", data=tmp_path), x[None])[0], expected, 1e-10)


def test_an_island_obeys_its_equations(made_up, tmp_path):
    x = np.random.default_rng(1).uniform(0.1, 1, 86)
    voltage, admittance = np.r_[x[75] + 1e-5, x[:37] + 1j * x[37:74]], np.zeros((38, 38), complex)
    for *ends, resistance, reactance in made_up["PS14_linedata"][:, :4]:
        buses = np.array(ends, int) - 1
        admittance[np.ix_(buses, buses)] += (2 * np.eye(2) - 1) / (
            resistance + 1j * x[74] * reactance
        )
    p, q = (made_up[k][:, 0] * abs(voltage) ** made_up[k][:, 5] for k in ("PS2_P", "PS2_Q"))
    power = -(p + 1j * q)
    power[33:] += x[76:81] * (1 - x[74]) + 1j * x[81:] * (1 - abs(voltage[33:]))
    flow = admittance @ voltage - np.conj(power / voltage)
    expected = np.r_[power.real.sum(), flow.real, flow.imag]
    np.testing.assert_allclose(values(pj.get("rc42", data=tmp_path), x[None])[0], expected, 1e-10)


def test_a_ration_is_priced_and_limited_by_the_table(made_up, tmp_path):
    x = np.random.default_rng(1).uniform(0, 10, 59)
    amounts = made_up["RM_feed"] @ x
    f, *g, h = values(pj.get("rc52", data=tmp_path), x[None])[0]
    assert [f, h] == pytest.approx([amounts[0], amounts[1] - 9.8])
    assert g[:2] == pytest.approx([1.28 - amounts[4], amounts[4] - 2.56])
    assert g[8:12:3] == pytest.approx([0.2 - x[:17].sum() / x.sum(), amounts[2] / x.sum() - 0.4])


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace(" ", '";"').encode(),
        lambda text: ("\n" + text.replace(" ", ",") + "\n\n").encode(),
        lambda text: text.replace(" ", "\t").upper().rstrip().encode(),
    ],
)
def test_a_table_may_be_spelt_otherwise_and_lie_in_the_unpacked_archive(made_up, tmp_path, respell):
    inner = tmp_path / "SOFTWARE/Software/CEC2020/input data"
    inner.mkdir(parents=True)
    path = (tmp_path / "FunctionRM_feed.txt").rename(inner / "FunctionRM_feed.txt")
    path.write_bytes(respell(path.read_text()))
    for folder in (tmp_path, inner.parent, str(inner)):
        np.testing.assert_array_equal(tables.read(folder, "RM_feed"), made_up["RM_feed"])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: "", "should have 38 rows of 38, but has 0 numbers"),
        (lambda text: text[:5000], "should have 38 rows of 38"),
        (lambda text: "<!DOCTYPE html>\n" + text, "line 1, is not a row of numbers: '<!DOCTYPE"),
        (lambda text: "-" + text, "not the organisers' numbers"),
        (lambda text: "nan" + text[text.index(" ") :], "not the organisers' numbers"),
    ],
)
def test_a_wrong_table_is_named(made_up, tmp_path, spoil, cause):
    path = tmp_path / "FunctionPS2_G.txt"
    path.write_text(spoil(path.read_text()))
    with pytest.raises(ValueError, match=f"FunctionPS2_G.txt.*{cause}"):
        pj.suite("cec2020", data=tmp_path)


def test_missing_tables_are_named(tmp_path):
    (tmp_path / "SOFTWARE.zip").touch()
    with pytest.raises(ValueError, match=r"rc35 needs.*data=FOLDER.*SOFTWARE\.zip"):
        pj.get("rc35")
    for folder, cause in [
        (tmp_path, "has no FunctionPS2_G.txt"),
        (tmp_path / "nowhere", "does not exist"),
        (tmp_path / "SOFTWARE.zip", "is a file: unpack it"),
    ]:
        with pytest.raises(OSError, match=cause):
            pj.get("rc35", data=folder)


def test_a_study_knows_a_tabled_problem_from_a_changed_one(made_up, tmp_path):
    problem, other = (pj.get(name, data=tmp_path) for name in ("rc51", "rc52"))
    named = inputs.named([problem, pj.get("rc36", data=tmp_path), "rc45"])
    assert list(named) == ["rc51", "rc36", "rc45"]
    for impostor in (problem.replace(args=other.args), pj.get("g01").replace(name="rc37")):
        with pytest.raises(ValueError, match="name of a built-in problem"):
            inputs.named(impostor)


@pytest.mark.parametrize("name", ["rc7", "RC07", "RC7"])
def test_a_misspelt_name_gets_its_problem(name):
    with pytest.raises(ValueError, match="Did you mean 'rc07'"):
        pj.get(name)


@pytest.mark.parametrize("name", [name for name in POINTS if DATA or name in FREE])
def test_a_published_point_is_feasible_and_below_the_listed_best(name):
    problem, x = pj.get(name, data=DATA), np.array(POINTS[name]["x"])
    f, g, h = problem.evaluate(x)
    assert ((problem.lower <= x) & (x <= problem.upper)).all()
    assert (g <= 0).all() and (abs(h) <= 1e-4).all()
    assert f == pytest.approx(POINTS[name]["f"], rel=1e-9)
    assert f < pj.info(name).f_star
