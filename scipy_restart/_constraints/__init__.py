"""General constraints: steps on their linearisation, and a Lagrangian for the one test."""

from .run import solve_constrained

__all__ = ["solve_constrained"]
