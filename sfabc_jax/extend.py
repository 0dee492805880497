"""What a method of your own is built from. You write for one run, and the loop does the rest.

Subclass `SFABC`, `ConstrainedABC` or `ABC` and define `employed`, `onlookers` or `scouts` to
replace that phase, or subclass `Method` to start from nothing. Each phase takes a `Run` and a fresh
PRNG key, and returns a `Flight`. A class attribute `name` labels the method in tables and saved
states, and is the class's own name by default.
"""

from sfabc_jax._methods.base import number, size, switch
from sfabc_jax._methods.own.method import Method
from sfabc_jax._methods.own.views import Flight, Points, Run

__all__ = ["Flight", "Method", "Points", "Run", "number", "size", "switch"]
