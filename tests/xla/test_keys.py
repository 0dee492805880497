"""A stale program would be a silent wrong answer, so whatever changes one must change its key."""

import dataclasses
import itertools
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

import problems_jax as pj
import sfabc_jax as sf
from problems_jax._internals import digest, trace
from sfabc_jax._colony import selection
from sfabc_jax._loop.job import make_job
from sfabc_jax._xla import keys
from sfabc_jax._xla.modes import enable_x64
from tests.helpers.commands import ROOT

X = np.array([0.3, -1.2, 0.8])
# Each step holds its number in another part of a jaxpr.
STEPS = [
    lambda x, c: x + c,
    lambda x, c: x - c,
    lambda x, c: c - x,
    lambda x, c: x * np.array([1, c, 1]),
    lambda x, c: x + jnp.array([0, 0, c]),
    lambda x, c: x + jnp.sin(x) ** int(c + 1),
    lambda x, c: jnp.roll(x, int(c)),
    lambda x, c: x.at[int(c)].multiply(2),
    lambda x, c: jax.jit(lambda y: y / c)(x),
    lambda x, c: jax.jit(lambda y: y + np.full(3, c))(x),
    lambda x, c: lax.cond(x[0] > -99, lambda: x * (c + 1), lambda: x),
    lambda x, c: lax.fori_loop(0, int(c), lambda _, y: y + jnp.cos(y), x),
    lambda x, c: lax.scan(lambda s, a: (s + a, s + a), 0.0, x, reverse=c > 1)[1],
    lambda x, c: lax.while_loop(lambda s: s[0] < c, lambda s: (s[0] + 1, s[1] * 3), (0, x))[1],
    lambda x, c: x + jax.nn.softplus(x * c),
    lambda x, c: x + jax.random.normal(jax.random.key(int(c)), (3,)),
    lambda x, c: x.astype([jnp.float16, jnp.float32][int(c) - 1]).astype(float),
]


EVERY_STEP = [(step, 2.0) for step in range(len(STEPS))]


def chain(recipe):
    def function(x):
        for step, number in recipe:
            x = STEPS[step](x, number)
        return x

    return function


def of(function, x=X):
    return digest(jax.tree.structure(trace(function, "f", x)))


def key_for(problem, method=None, **options):
    job = make_job(problem, jax.random.key(0), method, **options)
    shapes = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(job)]
    return keys.disk_key((jax.tree.structure(job), shapes), jax.devices()[:1])


def bowl(**options):
    return sf.Problem(lambda x: x @ x, **{"lower": [1, 1], "upper": [2, 2]} | options)


def test_functions_have_the_same_digest_only_if_they_are_the_same():
    rng = np.random.default_rng(0)
    recipes = {((step, number),) for step in range(len(STEPS)) for number in (1.0, 2.0)}
    for _ in range(25):
        recipe = [(int(step), 1.0) for step in rng.choice(len(STEPS), 4)]
        changed, place = list(recipe), rng.integers(4)
        changed[place] = recipe[place][0], 2.0
        recipes |= {tuple(recipe), tuple(changed), tuple(reversed(recipe))}
    digests = {recipe: of(chain(recipe)) for recipe in recipes}
    assert None not in digests.values() and len(set(digests.values())) == len(recipes)
    assert all(of(chain(recipe)) == found for recipe, found in digests.items())


@pytest.mark.parametrize(
    "pair",
    [(1.0, np.nextafter(1.0, 2)), (0.0, -0.0), (np.inf, np.nan), (1e-320, 2e-320)],
    ids=str,
)
def test_the_last_bit_of_a_constant_counts(pair):
    assert len({of(lambda x, c=c: x / c) for c in pair}) == 2
    # Printing an array would leave out its middle.
    arrays = [np.insert(np.ones(4000), 2000, c) for c in pair]
    assert len({of(lambda x, a=a: (x[0] / a).sum()) for a in arrays}) == 2


def test_data_that_changes_in_place_counts():
    data, settings = np.ones(3), {"scale": 1.0}

    def function(x):
        return settings["scale"] * x @ data

    seen = [of(function)]
    data[1] = 2
    seen.append(of(function))
    settings["scale"] = 3.0
    assert len({*seen, of(function)}) == 3


def test_the_order_of_operands_and_outputs_counts():
    functions = [
        lambda x: [(a := x[0]) - (b := x[1]), a, b],
        lambda x: [-(a := x[0]) + (b := x[1]), a, b],
        lambda x: [(a := x[0]) - (b := x[1]), b, a],
        lambda x: ((a := x[0]) - (b := x[1]), a, b),
    ]
    assert len({of(function) for function in functions}) == len(functions)


def test_what_cannot_be_read_has_no_digest():
    mine = Primitive("sin")  # the name of one of JAX's
    mine.def_abstract_eval(lambda x: x)
    mapped = jax.custom_batching.custom_vmap(jnp.sin)
    mapped.def_vmap(lambda _, batched, x: (jnp.cos(x), batched[0]))
    for function in [
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: (jax.debug.print("{}", x), x)[1],
        mine.bind,
        mapped,
    ]:
        assert of(function) is None
    for value in [object(), of, lambda: 0, np.array([object()]), jax.random.key(0), {1: [print]}]:
        assert digest(value) is None


def test_a_users_method_or_label_has_no_key():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Mine(sf.SFABC):
        name = "mine"

    assert key_for(bowl(), Mine()) is None
    labels = sf.Problem(jnp.sum, [0, 0], [1, 1], choices={0: [print, object()]})
    assert key_for(labels) is None


class Weights(NamedTuple):
    w: np.ndarray


def test_each_kind_of_job_has_its_own_key():
    def with_args(args):
        return sf.Problem(
            lambda x, a: x @ x + jax.tree.leaves(a)[0].sum(), [1, 1], [2, 2], args=args
        )

    problems = [
        bowl(),
        bowl(maximize=True),
        bowl(lower=[1, 1, 1], upper=[2, 2, 2]),
        bowl(integrality=[True, False]),
        bowl(integrality=[False, True]),
        bowl(ineq=lambda x: x[0] - 1.5),
        bowl(eq=lambda x: x[0] - 1.5),
        bowl(eq=lambda x: x[0] - 1.5, eq_tolerance=1e-5),
        bowl(eq=lambda x: x[0] - 1.5, eq_tolerance=2e-5),
        *map(with_args, [np.ones(2), np.ones(3), np.ones(2, np.int32)]),
        pj.get("g06"),
        sf.Problem(lambda x: x.w @ x.w, Weights(np.ones(2)), Weights(np.full(2, 2.0))),
    ]
    schedules = [sf.SFABC(epsilon=lambda cycle, c=c: c / cycle) for c in (1, 2)]
    methods = ["constrained-abc", "sfabc-plus", sf.SFABC(sn=21), *schedules]
    found = [*map(key_for, problems), *(key_for(bowl(), method) for method in methods)]
    found += [key_for(bowl(), stall=5), key_for(bowl(), target=5)]
    with enable_x64(False):
        found.append(key_for(bowl()))
    assert None not in found
    assert not [(i, j) for (i, a), (j, b) in itertools.combinations(enumerate(found), 2) if a == b]


def test_inputs_and_names_share_a_key():
    assert key_for(bowl(), sf.SFABC(cp=3), max_evaluations=50) == key_for(
        bowl(upper=[5, 7], name="another"), sf.SFABC(cp=9), max_evaluations=99
    )


def test_versions_settings_and_tuned_constants_count(monkeypatch):
    def key():
        return keys.disk_key("the same", jax.devices()[:1])

    found = [key()]
    with jax.log_compiles(), jax.debug_nans(True):
        assert key() == found[0]
    for setting in (jax.default_matmul_precision("bfloat16"), jax.threefry_partitionable(False)):
        with setting:
            found.append(key())
    for module in (jax, jaxlib, np):
        monkeypatch.setattr(module, "__version__", "99.0")
        found.append(key())
    monkeypatch.setattr(selection, "_MOST_COMPARED", 3)
    assert len({*found, key()}) == len(found) + 1


def test_another_process_finds_the_same_digest():
    code = "from tests.xla.test_keys import *; print(of(chain(EVERY_STEP)))"
    line = [sys.executable, "-c", f"import jax; jax.config.update('jax_enable_x64', True); {code}"]
    found = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert found.strip() == of(chain(EVERY_STEP)) != "None"
