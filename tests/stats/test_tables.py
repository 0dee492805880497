import math

import jax
import optax

import sfabc_jax as sf
from sfabc_jax.stats._tables import provenance

KEY = jax.random.key(7)


def options(method, swept=()):
    return provenance(method, KEY, None, swept)["options"]


def test_options_name_what_is_neither_default_nor_a_column():
    assert options(sf.SFABC()) == options(sf.SFABC(cp=46, sn=20)) == "default"
    assert options(sf.SFABCPlus(sn=20, restarts=False)) == "sn=20, restarts=False"
    assert options(sf.SFABC(cp=3, gc=100, dec=1.0000001), ["cp"]) == "gc=100, dec=1.0000001"


def test_a_schedule_is_known_by_its_values():
    first, again, other = (
        options(sf.SFABC(epsilon=optax.linear_schedule(1.0, 0.0, steps))) for steps in (50, 50, 51)
    )
    assert first == again != other
    assert first.startswith("epsilon=schedule-")


def test_both_kinds_of_key_give_one_text():
    old = provenance(sf.ABC(), jax.random.PRNGKey(7), None)
    assert old["key"] == provenance(sf.ABC(), KEY, 10)["key"] == "k0-7"
    assert math.isnan(old["budget"])
