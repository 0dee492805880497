import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from sfabc_jax._colony import random
from sfabc_jax._colony.hive import Hive

# Random123's known answers for Threefry-2x32-13: counter, key, output.
KNOWN = [
    ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
    ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0xFD36D048, 0x2D17272C)),
    ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
]


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN)
def test_known_answers(counter, key, expected):
    bits = random.threefry(tuple(map(jnp.uint32, key)), *map(jnp.uint32, counter))
    assert tuple(map(int, bits)) == expected


@pytest.fixture(scope="module")
def bits():
    """(cycles, streams, rows, runs, bees), from the most alike keys there are: 0, 1, 2, …"""
    keys = jax.random.key_data(jax.vmap(jax.random.key)(jnp.arange(32))).T
    hive = Hive.build(jnp.zeros((1, 1)), jnp.ones((1, 1)), jnp.zeros((1, 1), bool), keys, 20)
    draws = [
        [random.draw(hive, jnp.array([cycle]), stream, 8) for stream in range(8)]
        for cycle in range(32)
    ]
    return np.asarray(draws).reshape(32, 8, 8, 32, 20)


@pytest.mark.parametrize("shift", [0, 12, 16, 28])
@pytest.mark.parametrize("axis", range(5), ids=["cycles", "streams", "rows", "runs", "bees"])
def test_neighbours_are_independent(bits, axis, shift):
    digits = np.moveaxis(bits >> shift & 15, axis, 0)
    pairs = np.bincount((16 * digits[::2] + digits[1::2]).ravel(), minlength=256)
    assert stats.chisquare(pairs).pvalue > 1e-4


def test_bits_repeat_no_more_than_by_chance(bits):
    expected = bits.size**2 / 2 / 2**32
    assert abs(bits.size - len(np.unique(bits)) - expected) < 4 * expected**0.5


def test_phi_is_uniform(bits):
    assert stats.kstest(random.signed_unit(bits.ravel()), stats.uniform(-1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("count", [2, 19, 65_535])
def test_below_is_the_top_of_the_product(bits, count):
    some = np.append(bits.ravel()[:1000], np.uint32([0, 2**32 - 1]))
    assert (random.below(jnp.asarray(some), count) == some.astype(np.uint64) * count >> 32).all()


def test_a_partner_is_any_other_source(bits):
    counts = np.bincount(random.other_than(7, jnp.asarray(bits.ravel()), 20))
    assert counts[7] == 0
    assert stats.chisquare(np.delete(counts, 7)).pvalue > 1e-4


@pytest.mark.parametrize("probability", [0.0, 0.3, 0.8, 1.0])
def test_coins(bits, probability):
    first, second = np.asarray(random.coins(bits.reshape(1, -1), jnp.array([probability])))
    for heads, chance in (
        (first, probability),
        (second, probability),
        (first & second, probability**2),
    ):
        assert abs(heads.mean() - chance) <= 4 * np.sqrt(chance * (1 - chance) / heads.size)
