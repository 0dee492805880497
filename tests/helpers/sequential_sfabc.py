"""Fig. 3 line by line, one bee after another, in NumPy. It shares no code with the package."""

import numpy as np


def sfabc(fitness, lower, upper, equalities, rng, *, sn, mcn, limit, mr, cp, gc, delta0, dec):
    """`fitness(x)` is (f, h…, g…), as pygmo has it. Returns the best (Φ, f) and the evaluations."""
    delta, epsilon, record, evaluations = delta0, 0.0, (np.inf, np.inf), 0

    def phi(point, delta):
        _, _, excess, h = point
        return excess + sum(max(0, abs(value) - delta) for value in h)

    def evaluate(v):
        nonlocal record, evaluations
        v = np.where(v < lower, 2 * lower - v, np.where(v > upper, 2 * upper - v, v))
        v = np.clip(v, lower, upper)
        f, *rest = fitness(v).tolist()
        point = v, f, sum(max(0, g) for g in rest[equalities:]), rest[:equalities]
        record, evaluations = min(record, (phi(point, 1e-4), f)), evaluations + 1
        return point

    def better(a, b):
        phi_a, phi_b = phi(a, delta), phi(b, delta)
        if (phi_a < epsilon and phi_b < epsilon) or phi_a == phi_b:
            return a[1] < b[1]
        return phi_a < phi_b

    def other(i):
        return (i + rng.integers(1, sn)) % sn

    def visit(i):
        x, partner = sources[i][0], sources[other(i)][0]
        v = evaluate(np.where(rng.random(len(x)) < mr, x + rng.uniform(-1, 1) * (x - partner), x))
        sources[i], trials[i] = (v, 0) if better(v, sources[i]) else (sources[i], trials[i] + 1)

    sources, trials = [evaluate(rng.uniform(lower, upper)) for _ in range(sn)], [0] * sn
    best = min(sources, key=lambda point: (phi(point, delta), point[1]))
    epsilon0 = phi(best, delta)
    for g in range(1, mcn + 1):
        epsilon = epsilon0 * (1 - g / gc) ** cp if g < gc else 0
        for i in range(sn):
            visit(i)
        for _ in range(sn):
            a = rng.integers(sn)
            b = other(a)
            visit(a if better(sources[a], sources[b]) else b)
        for i in range(sn):
            if trials[i] >= limit:
                x, step = sources[i][0], rng.uniform(-1, 1)
                v = x + step * (sources[other(i)][0] - x) + (1 - step) * (best[0] - x)
                sources[i], trials[i] = evaluate(v), 0
        for source in sources:
            best = source if better(source, best) else best
        delta = max(delta / dec, 1e-4)
    return (*record, evaluations)
