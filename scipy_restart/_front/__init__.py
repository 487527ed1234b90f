"""Turns every SciPy spelling of a call into one checked problem."""
