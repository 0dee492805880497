"""Six classic design problems. Their records state the source and variant of each."""

from problems_jax._suites.engineering.designs import DEFINITIONS
from problems_jax._suites.engineering.records import RECORDS

__all__ = ["DEFINITIONS", "RECORDS"]
