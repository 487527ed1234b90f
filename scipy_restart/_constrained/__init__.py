"""General constraints: steps on their linearisation, and a Lagrangian for the one test."""

from .lead import uses_sqp
from .run import descend_within

__all__ = ["descend_within", "uses_sqp"]
