"""General constraints: steps on their linearisation, and a Lagrangian for the one test."""

from .run import descend_within

__all__ = ["descend_within"]
