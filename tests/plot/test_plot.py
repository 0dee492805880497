import io
import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import problems_jax as pj
import sfabc_jax as sf
from sfabc_jax import plot, stats

# An older Matplotlib calls a newer pyparsing by its deprecated names.
pytestmark = pytest.mark.filterwarnings("error", r"ignore:'\w+'( argument is)? deprecated")

NAN, INF = np.nan, np.inf
# Three runs of three records. The last run is never feasible, although its f is the lowest.
HISTORY = SimpleNamespace(
    cycle=np.tile([0, 5, 10], (3, 1)),
    evaluations=np.array([[10, 100, 200], [10, 110, 220], [10, 100, 200]]),
    f=np.array([[9.0, 3, 1], [0, 4, 2], [NAN, -5, -5]]),
    violation=np.array([[0.0, 0, 0], [2, 0, 0], [INF, 3, 1]]),
    epsilon=np.array([[4.0, 1, 0], [6, 2, 0], [9, 3, 0]]),
    delta=np.tile([1, 0.01, 1e-4], (3, 1)),
)
SWEEP = pd.DataFrame(
    itertools.product([10.0, 1.0, 1234.0], [False, True], range(2)), columns=["cp", "on", "run"]
).assign(problem="p", f=lambda runs: runs["cp"] + runs["on"], violation=0.0)
STATE = SimpleNamespace(sources=np.array([[0.2, 0.1], [0.9, 0.8]]), phi=np.array([0, 0.7]))
TRIANGLE = pj.Problem(
    jnp.sum, [0, 0], [1, 1], ineq=lambda x: x[0] + 2 * x[1] - 1, eq=lambda x: x[0] - 2 * x[1]
)


def long_form(**labels):
    fields = {name: values.ravel() for name, values in vars(HISTORY).items()}
    return pd.DataFrame(fields | {"problem": "p", "run": np.repeat(range(3), 3)} | labels)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def svg(ax):
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(text, format="svg")
    return text.getvalue()


@pytest.fixture
def ax():
    return Figure().subplots()


DRAWINGS = [
    lambda **options: plot.convergence(HISTORY, f_star=1.0, **options),
    lambda **options: plot.violation(HISTORY, **options),
    lambda **options: plot.solved(HISTORY, f_star=1.0, **options),
    lambda **options: plot.heatmap(SWEEP, "cp", "on", **options),
    lambda **options: plot.sensitivity(stats.sobol(SWEEP, ["cp", "on"]), **options),
    lambda **options: plot.colony(TRIANGLE, STATE, **options),
]


@pytest.mark.parametrize("draw", DRAWINGS)
def test_a_plot_returns_its_axes_and_changes_no_setting(draw, ax):
    before = matplotlib.rcParams.copy()
    assert draw(ax=ax) is ax
    assert "<svg" in svg(ax)
    assert dict.__eq__(matplotlib.rcParams, before)  # As a plain dict, which starts no backend.


def test_a_plot_makes_its_own_axes():
    import matplotlib.pyplot as plt

    ax = plot.convergence(HISTORY)
    assert ax.figure is plt.gcf()
    plt.close(ax.figure)


@pytest.mark.parametrize("history", [HISTORY, long_form().sample(frac=1, random_state=0)])
def test_convergence_ranks_infeasible_runs_last(history, ax):
    (line,) = plot.convergence(history, ax=ax).lines
    np.testing.assert_array_equal(line.get_xydata(), [[10, NAN], [110, 4], [220, 2]])
    assert legend(ax) == ["2/3 feasible"]


def test_convergence_of_a_maximised_problem(ax):
    history = long_form().assign(f=lambda records: -records["f"])
    plot.convergence(history, maximize=True, band=(0, 0.5), ax=ax)
    plot.convergence(history.assign(maximize=True), f_star=-1.5, ax=ax)
    np.testing.assert_array_equal(
        [line.get_ydata()[1:] for line in ax.lines], [[-4, -2], [2.5, 0.5]]
    )
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {-1, -2, -3, -4}


def test_plots_of_runs_that_never_saw_a_finite_value():
    history = long_form(f=NAN, violation=INF)
    for draw, label in (plot.convergence, "0/3 feasible"), (plot.solved, "0/3 solved"):
        assert label in svg(draw(history, f_star=0.0, ax=Figure().subplots()))
    assert "least violation" in svg(plot.violation(history, ax=Figure().subplots()))


def test_a_single_run_needs_no_leading_axis(ax):
    one = SimpleNamespace(**{name: values[0] for name, values in vars(HISTORY).items()})
    assert plot.convergence(one, ax=ax).lines[0].get_ydata().tolist() == [9, 3, 1]


def test_violation_draws_medians_with_zero_in_view(ax):
    lines = [line.get_ydata().tolist() for line in plot.violation(HISTORY, ax=ax).lines]
    assert lines == [[2, 0, 0], [6, 2, 0], [1, 0.01, 1e-4]]
    assert ax.get_ylim()[0] < 0


def test_solved_steps_up_at_each_first_success(ax):
    (line,) = plot.solved(HISTORY, f_star=3.0, ax=ax).lines
    assert line.get_xdata()[1:-1].tolist() == [100, 220]
    np.testing.assert_allclose(line.get_ydata() * 3, [0, 1, 2, 2])


def test_heatmap_puts_each_mean_in_its_cell(ax):
    plot.heatmap(SWEEP, "cp", "on", response="f", ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_array(), [[1, 10, 1234], [2, 11, 1235]])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "10", "1234"]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["False", "True"]


def test_heatmap_bins_a_sample_and_ranks_infeasible_runs_last(ax):
    cp = np.arange(60.0)
    runs = pd.DataFrame({"problem": "p", "cp": cp, "f": cp, "violation": 1.0 * (cp < 10)})
    means = plot.heatmap(runs, "cp", ax=ax).collections[0].get_array()
    np.testing.assert_allclose(means * 12, [[11, 1, 3, 5, 7, 9]])
    assert ax.get_xticks().tolist() == list(range(7))


def test_sensitivity_draws_both_orders(ax):
    indices = stats.sobol(SWEEP, ["cp", "on"])
    heights = [bar.get_height() for bar in plot.sensitivity(indices, ax=ax).patches]
    np.testing.assert_allclose(heights, [32 / 35, 3 / 35] * 2)


def test_colony_shades_the_feasible_region_and_marks_the_sources(ax):
    plot.colony(TRIANGLE, STATE, ax=ax)
    region = ax.collections[0].get_paths()[0]
    assert region.contains_points([(0.8, 0.05), (0.05, 0.8)]).tolist() == [True, False]
    x1, x2 = ax.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(x1, 2 * x2, atol=1e-9)
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0.2, 0.1]], [[0.9, 0.8]]]


def test_colony_without_constraints_in_a_window(ax):
    problem = pj.Problem(lambda x: jnp.sqrt(x[0]), [-1, -1], [1, 1])
    plot.colony(problem, STATE, window=[(-0.5, 0.5), (0, 9)], ax=ax)
    assert ax.get_ylim() == pytest.approx((-0.02, 1.02))
    assert legend(ax)[0] == "contours of $f$"


def test_plots_take_what_the_solver_returns(ax):
    box = {"a": 0, "b": 2}, {"a": 1, "b": 3}
    problem = pj.Problem(
        lambda x: x["a"] - x["b"], *box, ineq=lambda x: x["a"] - 0.5, maximize=True
    )
    result = sf.solve(problem, jax.random.key(0), sf.SFABC(mcn=20), runs=3, history=5)
    (line,) = plot.convergence(result.history, maximize=True, ax=ax).lines
    assert line.get_ydata()[-1] == np.median(result.f)

    with pytest.raises(ValueError, match="draws one run"):
        plot.colony(problem, result.state)
    with pytest.raises(ValueError, match="draws one run"):
        plot.colony(problem, result)
    state = jax.tree.map(lambda leaf: leaf[0], result.state)
    lines = plot.colony(problem, state, ax=Figure().subplots()).lines
    drawn = [tuple(point) for line in lines for point in line.get_xydata().tolist()]
    assert sorted(drawn) == sorted(zip(*(state.sources[k].tolist() for k in "ab"), strict=True))


@pytest.mark.parametrize("name", [r"$\nonsense$", r"a\$b$", "_private"])
def test_names_stay_text(name, ax):
    text = svg(plot.convergence(long_form(problem=name, method=name), ax=ax))
    assert f">{name}</text>" in text
    assert f">{name} (2/3 feasible)</text>" in text


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.convergence(None), "history=100"),
        (lambda: plot.convergence(long_form(problem=list("abc") * 3)), "shows one problem"),
        (lambda: plot.convergence(HISTORY, band=(25, 75)), "two rising quantiles"),
        (lambda: plot.violation(long_form(method=list("abc") * 3)), "shows one method"),
        (lambda: plot.solved(HISTORY), "as f_star"),
        (lambda: plot.heatmap(SWEEP, "gc"), "no column 'gc'"),
        (lambda: plot.heatmap(SWEEP.assign(violation=1), "cp", response="f"), "are infeasible"),
        (lambda: plot.colony(pj.get("g07"), STATE), "this one has 10"),
        (lambda: plot.colony(TRIANGLE, STATE, window=[(2, 3), (0, 1)]), "is empty"),
    ],
)
def test_bad_input_is_refused(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def assert_legend_is_clear(ax):
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    paths = [line.get_path() for line in ax.lines]
    paths += [path for band in ax.collections for path in band.get_paths()]
    assert paths
    assert not any(ax.transData.transform_path(p).intersects_bbox(box, False) for p in paths)


@pytest.mark.parametrize(
    ("draw", "methods", "f_star"),
    [(plot.convergence, 5, None), (plot.convergence, 12, -1.0), (plot.solved, 3, 1.0)],
)
def test_a_legend_covers_no_line(draw, methods, f_star):
    """Flat lines at every height leave no corner free."""
    lines = [long_form(method=f"method {k}", f=3.0 * k, violation=0.0) for k in range(methods)]
    ax = Figure(figsize=(5.5, 3.6), layout="constrained").subplots()
    assert_legend_is_clear(draw(pd.concat(lines), f_star=f_star, ax=ax))


def test_colony_follows_unbounded_and_logarithmic_variables(ax):
    problem = pj.Problem(jnp.sum, [None, 1e-3], [None, 10], log_scale=[False, True])
    plot.colony(problem, STATE, ax=ax)
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert -1 < left < 0.2 and 0.9 < right < 2
    assert 1e-4 < bottom < 1e-3 and 10 < top < 100


@pytest.mark.parametrize("count", [1, 3, 6, 20])
def test_a_legend_leaves_the_data_their_room(count):
    import matplotlib.pyplot as plt

    lines = [long_form(method=f"method {k}", f=3.0 * k, violation=0.0) for k in range(count)]
    ax = plot.solved(pd.concat(lines), f_star=9.0)
    assert_legend_is_clear(ax)
    (left, bottom), (right, top) = ax.transData.transform(
        [(x, y) for x, y in zip(ax.get_xlim(), (0, 1), strict=True)]
    )
    assert top - bottom > 2.4 * ax.figure.dpi and right - left > 4.4 * ax.figure.dpi
    assert ax.figure.bbox.contains(*ax.get_legend().get_window_extent().p0)
    plt.close(ax.figure)
