"""Stopping, budgets, reporting and the result."""

from .run import solve

__all__ = ["solve"]
