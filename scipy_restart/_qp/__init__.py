"""Solvers for a quadratic plus a term, with or without linear rows. None of them calls f."""
