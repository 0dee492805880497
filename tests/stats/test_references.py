"""The measures agree with published examples and with other libraries."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from sfabc_jax import plot, stats
from tests.stats.test_stats import V1, V2, V13, blocks, ishigami, saltelli, sweep

# The ranks of Table 6 in Demšar, Statistical Comparisons of Classifiers over Multiple Data Sets,
# JMLR 7 (2006), of a = C4.5, b = C4.5+m, c = C4.5+cf and d = C4.5+m+cf.
DEMSAR = blocks(
    np.transpose(
        [
            [4, 1, 4, 4, 4, 1, 3, 2.5, 4, 2.5, 4, 3, 4, 3],
            [3, 2, 1, 1, 2, 2.5, 2, 2.5, 3, 2.5, 2.5, 2, 1, 1],
            [2, 3, 2, 3, 3, 4, 4, 4, 2, 2.5, 1, 4, 2, 4],
            [1, 4, 3, 2, 1, 2.5, 1, 1, 1, 2.5, 2.5, 1, 3, 2],
        ]
    )
)
SPACE = {"num_vars": 3, "names": list("xyz"), "bounds": [[-np.pi, np.pi]] * 3}


def test_nemenyi_matches_demsars_example():
    published = {"d": 1.964, "b": 2.000, "c": 2.893, "a": 3.143}
    strict, lax = stats.nemenyi(DEMSAR), stats.nemenyi(DEMSAR, alpha=0.1)
    assert strict["rank_a"].round(3).tolist() == strict["a"].map(published).tolist()
    assert strict["rank_b"].round(3).tolist() == strict["b"].map(published).tolist()
    assert [round(t["critical_difference"][0], 2) for t in (strict, lax)] == [1.25, 1.12]
    assert strict["better"].isna().all()
    assert lax.dropna()[["better", "b"]].to_numpy().tolist() == [["d", "a"], ["b", "a"]]


def test_the_diagram_joins_the_groups_of_demsars_figure():
    ax = plot.critical_difference(DEMSAR, alpha=0.1, ax=Figure().subplots())
    bars = [line.get_xdata().round(3).tolist() for line in ax.lines if line.get_linewidth() > 3]
    assert bars == [[1.964, 2.893], [2.893, 3.143]]
    assert ax.get_yticklabels()[0].get_text() == "d (1.96)"


def grid(function, levels, **columns):
    axes = [(np.arange(n) + 0.5) / n * 2 * np.pi - np.pi for n in levels]
    points = np.array(list(itertools.product(*axes)))
    return sweep(points, function(*points.T)).assign(**columns)


def test_second_order_indices_match_ishigami():
    found = stats.sobol(grid(ishigami, (6, 8, 60)), list("xyz"), response="f", order=2)
    assert found["parameter"].tolist() == ["x × y", "x × z", "y × z"]
    np.testing.assert_allclose(found["second"], [0, V13 / (V1 + V2 + V13), 0], atol=0.002)
    assert len(plot.sensitivity(found, ax=Figure().subplots()).patches) == 3
    with pytest.raises(ValueError, match="need a full grid"):
        stats.sobol(saltelli(4, ishigami), list("xyz"), order=2)


def test_pooled_indices_ignore_effects_that_cancel_between_problems():
    runs = pd.concat(
        grid(lambda x, y, s=s: s * 10 * x + y, (3, 3), problem=f"p{s}") for s in (1, -1)
    )
    np.testing.assert_allclose(stats.sobol(runs, ["x", "y"])["first"], [0.9, 0.1] * 2)
    pooled = stats.sobol(runs, ["x", "y"], pooled=True)
    np.testing.assert_allclose(pooled[["first", "total"]], [[0, 0], [1, 1]], atol=1e-12)
    with pytest.raises(ValueError, match="every setting and problem"):
        stats.sobol(runs[:-1], ["x", "y"], pooled=True)


def test_a_saltelli_designs_indices_equal_salibs():
    salib = pytest.importorskip("SALib.analyze.sobol")
    runs = saltelli(256, ishigami)
    y = np.column_stack([runs["f"][runs["block"] == block] for block in "AxyzB"]).ravel()
    theirs = salib.analyze(SPACE, y, calc_second_order=False, num_resamples=2, seed=1)
    ours = stats.sobol(runs, list("xyz"), response="f")
    np.testing.assert_allclose(ours[["first", "total"]].T, [theirs["S1"], theirs["ST"]], atol=1e-3)


def test_a_grids_pooled_indices_match_salibs_estimates():
    salib = pytest.importorskip("SALib.analyze.sobol")
    sample = pytest.importorskip("SALib.sample.sobol").sample(SPACE, 2**13, seed=1)
    functions = {"p": ishigami, "q": lambda x, y, z: x * y + z}
    runs = pd.concat(grid(f, (4, 4, 4), problem=name) for name, f in functions.items())
    means = stats.ranks(runs).to_numpy().reshape(2, 4, 4, 4).mean(axis=0)
    cells = ((sample + np.pi) / (2 * np.pi) * 4).astype(int)
    theirs = salib.analyze(SPACE, means[tuple(cells.T)], num_resamples=2, seed=1)
    ours, pairs = (stats.sobol(runs, list("xyz"), pooled=True, order=order) for order in (1, 2))
    np.testing.assert_allclose(ours[["first", "total"]].T, [theirs["S1"], theirs["ST"]], atol=0.01)
    np.testing.assert_allclose(pairs["second"], theirs["S2"][np.triu_indices(3, 1)], atol=0.01)


def test_ecdf_matches_a_count_by_hand():
    columns = ["problem", "run", "evaluations", "f", "violation"]
    rows = [("p", 0, 10, 5, 0), ("p", 0, 20, 1, 0), ("p", 1, 10, 0, 3), ("p", 1, 30, 10, 0)]
    records = pd.DataFrame([*rows, ("q", 0, 40, 0.5, 0), ("q", 0, 80, 0.5, 0)], columns=columns)
    found = stats.ecdf(records, f_star=0, targets=[10, 1])
    assert found["evaluations"].tolist() == [10, 20, 30, 40, 80]
    assert (found["share"] * 8).tolist() == [1, 2, 3, 7, 7]
    scaled = stats.ecdf(
        records, f_star=0, targets=[10, 1], per_variable=True, dimension={"p": 1, "q": 8}
    )
    assert scaled.iloc[0][["evaluations", "share"]].tolist() == [5, 0.5]
    with pytest.raises(ValueError, match="'p' has no run on 'q'"):
        stats.ecdf(records.assign(method=records["problem"]), f_star=0)


def test_the_export_opens_in_iohinspector_with_the_same_ecdf(tmp_path):
    iohinspector = pytest.importorskip("iohinspector")
    rng, times = np.random.default_rng(0), [20, 50, 100, 400, 1000]
    records = pd.concat(
        pd.DataFrame(
            {"problem": problem, "method": method, "run": run, "evaluations": times}
            | {
                "f": np.sort(10 ** rng.uniform(-10, 4, 5))[::-1],
                "violation": np.arange(5) < 2 * run,
            }
        )
        for problem, method, run in itertools.product(["g06", "g07"], ["a", "../b"], range(4))
    )
    records.loc[records["f"] < 1e-9, "f"] = -1e-12  # a little better than the best known
    stats.to_iohprofiler(records, tmp_path, f_star=0)
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    assert (manager.n_runs, sorted(manager.dimensions)) == (16, [2, 10])
    theirs = iohinspector.metrics.get_data_ecdf(
        manager.load(include_columns=["algorithm_name"]),
        f_min=1e-8,
        f_max=1e2,
        eval_values=[1, *times],
    )
    assert len(theirs) == 12
    # Its curve is the limit of infinitely many targets.
    ours = stats.ecdf(records, f_star=0, targets=np.logspace(2, -8, 100_001))
    for row in theirs.itertuples():
        own = ours[
            (ours["method"] == row.algorithm_name) & (ours["evaluations"] <= row.evaluations)
        ]
        assert row.eaf == pytest.approx(max(own["share"], default=0), abs=1e-5)
    with pytest.raises(FileExistsError, match="not empty"):
        stats.to_iohprofiler(records, tmp_path, f_star=0)
