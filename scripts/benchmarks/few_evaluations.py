"""The data profile of SFABCPlus, COBYQA and SLSQP on small smooth problems with few calls.

Usage: python scripts/benchmarks/few_evaluations.py [--only NAME ...] [--each] [--picture FILE]

Each solver starts at the same random points with its default settings, and has 30 (n + 1) calls.
One call gives the objective and all constraints at a point. SciPy's solvers see the box scaled to a
unit cube, start again at a random point whenever they stop, and pay only once for a point. A
problem is solved by the first point whose inequalities hold within 1e-6 and equalities within 1e-4,
and whose value is within 0.1% of the best known one (within 1e-3 if that is 0). SciPy's results are
kept under build/.
"""

import argparse
import contextlib
import functools
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy
from scipy import optimize

import problems_jax as pj
import sfabc_jax as sf

# Every built-in problem with up to 10 continuous variables, but for those with a jump or a kink
# (g12, g17, rc24) and those that repeat another (rc05, rc17, rc20, rc32).
PROBLEMS = [
    *(f"g{i:02}" for i in (3, 4, 5, 6, 7, 8, 9, 10, 11, 13, 14, 15, 16, 18, 21, 23, 24)),
    *("welded-beam", "tension-spring", "three-bar-truss"),
    *(f"rc{i:02}" for i in (1, 3, 4, 15, 19, 21, 23, 25, 27, 29, 31)),
]
BUDGETS = 5, 10, 20, 30  # in units of n + 1 calls
KEPT = Path(__file__).parents[2] / "build" / f"few_evaluations_unit_box_{scipy.__version__}.json"


class Over(Exception):
    """The problem is solved, or the calls are spent."""


class Simulator:
    """Counts the calls, and judges each point where the solver cannot see it."""

    def __init__(self, name: str) -> None:
        problem, best = pj.get(name), pj.info(name).f_star
        self.box = optimize.Bounds(np.asarray(problem.lower), np.asarray(problem.upper))
        self.unit = len(self.box.lb) + 1
        self.target = best + 1e-3 * (abs(best) or 1)
        self.evaluate, self.counts = compiled(name), counts(name)
        self.calls, self.solved = 0, False

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        f, g, h = map(np.asarray, self.evaluate(x))
        self.calls += 1
        inside = (self.box.lb <= x).all() and (x <= self.box.ub).all()
        self.solved = inside and f <= self.target and (g <= 1e-6).all() and (abs(h) <= 1e-4).all()
        if self.solved or self.calls >= BUDGETS[-1] * self.unit:
            raise Over
        return float(f), g, h


@functools.cache
def compiled(name: str):
    return jax.jit(pj.get(name).evaluate)


@functools.cache
def counts(name: str) -> tuple[int, int, int]:
    """Of the variables, the inequalities and the equalities."""
    lower = pj.get(name).lower
    _, g, h = jax.eval_shape(compiled(name), lower)
    return len(lower), g.size, h.size


def restarted(method: str, simulator: Simulator, x0: np.ndarray, rng: np.random.Generator) -> None:
    lower, upper = simulator.box.lb, simulator.box.ub

    @functools.cache
    def values(shares: tuple[float, ...]) -> tuple[float, np.ndarray, np.ndarray]:
        return simulator(np.clip(lower + np.array(shares) * (upper - lower), lower, upper))

    constraints = [
        optimize.NonlinearConstraint(lambda u, part=part: values(tuple(u))[part], low, 0)
        for part, low in ((1, -np.inf), (2, 0))
        if simulator.counts[part]
    ]
    given = {"method": method, "bounds": [(0, 1)] * len(x0), "constraints": constraints}
    start = (x0 - lower) / (upper - lower)
    while True:
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # it has met a NaN
            optimize.minimize(lambda u: values(tuple(u))[0], start, **given)
        start = rng.random(len(x0))


def plus(simulator: Simulator, x0: np.ndarray, rng: np.random.Generator) -> None:
    # Inequalities that always hold let problems of one size share the compiled stages.
    n, own, equalities = simulator.counts
    most = max(g for size, g, h in map(counts, PROBLEMS) if (size, h) == (n, equalities))
    budget, key = BUDGETS[-1] * simulator.unit, jax.random.key(rng.integers(2**31))
    box = simulator.box
    search = sf.AskTell(box.lb, box.ub, key, "sfabc-plus", x0=x0, max_evaluations=budget)
    while not search.done:
        f, g, h = map(np.array, zip(*map(simulator, search.ask()), strict=True))
        search.tell(f, np.pad(g, [(0, 0), (0, most - own)], constant_values=-1), h)


SOLVERS = {
    "SFABCPlus": plus,
    "COBYQA": functools.partial(restarted, "COBYQA"),
    "SLSQP": functools.partial(restarted, "SLSQP"),
}


def cost(solver: str, name: str, start: int) -> float:
    """The calls that solved it, in units of n + 1, or infinity."""
    simulator, rng = Simulator(name), np.random.default_rng([start, *name.encode()])
    with contextlib.suppress(Over):
        SOLVERS[solver](simulator, rng.uniform(simulator.box.lb, simulator.box.ub), rng)
    return simulator.calls / simulator.unit if simulator.solved else np.inf


def measure(names: list[str], starts: int) -> dict[str, np.ndarray]:
    """Each solver's costs, (problems, starts)."""
    kept = json.loads(KEPT.read_text()) if KEPT.exists() else {}

    def remembered(solver: str, name: str, start: int) -> float:
        if solver == "SFABCPlus":
            return cost(solver, name, start)
        if (label := f"{solver} {name} {start}") not in kept:
            kept[label] = cost(solver, name, start)
            KEPT.parent.mkdir(exist_ok=True)
            KEPT.write_text(json.dumps(kept))
        return kept[label]

    return {
        solver: np.array([[remembered(solver, name, i) for i in range(starts)] for name in names])
        for solver in SOLVERS
    }


def draw(costs: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    ax, budgets = figure.subplots(), np.linspace(0, BUDGETS[-1], 601)
    for (solver, spent), dashes in zip(costs.items(), ("-", "--", ":"), strict=True):
        shares = 100 * (spent.ravel() <= budgets[:, None]).mean(1)
        ax.step(budgets, shares, dashes, where="post", label=solver)
    ax.set(xlabel="calls, in units of n + 1", ylabel="runs solved (%)")
    ax.set(xlim=(0, BUDGETS[-1]), ylim=(0, 100))
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=PROBLEMS, choices=PROBLEMS, metavar="NAME")
    parser.add_argument("--starts", type=int, default=3, help="for each problem")
    parser.add_argument("--each", action="store_true", help="print the cost of every run")
    parser.add_argument("--picture", type=Path, help="draw the profile in this file")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    costs = measure(args.only, args.starts)
    for row, name in enumerate(args.only if args.each else []):
        cells = (f"{s} " + " ".join(f"{c:4.1f}" for c in spent[row]) for s, spent in costs.items())
        print(f"{name:16} n = {counts(name)[0]:2}", *cells, sep="   ")
    runs = len(args.only) * args.starts
    print(f"| solved of {runs}, within this many (n + 1) calls", *BUDGETS, sep=" | ", end=" |\n")
    print("|---" + "|--:" * len(BUDGETS) + "|")
    for solver, spent in costs.items():
        print(
            f"| {solver}", *((spent <= budget).sum() for budget in BUDGETS), sep=" | ", end=" |\n"
        )
    if args.picture:
        draw(costs, args.picture)


if __name__ == "__main__":
    main()
