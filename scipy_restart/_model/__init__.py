"""Minimise a quadratic plus a term, without calling f: sources of curvature, and solvers."""
