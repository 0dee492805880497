"""What the paper's protocol loses in float32, as a Markdown table.

python scripts/benchmarks/float32.py
"""

import warnings

import jax
import numpy as np

import problems_jax as pj
import sfabc_jax as sf
from sfabc_jax._xla.modes import enable_x64

PROBLEMS = pj.suite("cec2006")


def protocol() -> list[sf.Result]:
    with enable_x64(False), warnings.catch_warnings(action="ignore"):
        return jax.device_get(sf.solve_all(PROBLEMS, jax.random.key(0), runs=30))


def mean(result: sf.Result) -> str:
    f = np.asarray(result.f[result.feasible], float)
    return f"{f.mean():.7g} ± {f.std(ddof=1) / len(f) ** 0.5:.1g}" if len(f) > 1 else "–"


def true_violations(problem: sf.Problem, x: np.ndarray) -> np.ndarray:
    with enable_x64():
        _, g, h = map(np.asarray, jax.vmap(problem.evaluate)(x.astype(float)))
    return np.maximum(g, 0).sum(1) + np.maximum(abs(h) - 1e-4, 0).sum(1)


if __name__ == "__main__":
    print("| | mean f | feasible runs | also when checked in float64 | largest Φ then |")
    print("|---" + "|--:" * 4 + "|")
    for problem, result in zip(PROBLEMS, protocol(), strict=True):
        phi = true_violations(problem, np.asarray(result.x))[result.feasible]
        counts = result.feasible.sum(), (phi == 0).sum()
        cells = problem.name, mean(result), *counts, f"{phi.max(initial=0):.1g}"
        print("|", " | ".join(map(str, cells)), "|")
