"""Nesterov's accelerated gradient method with adaptive restart, for SciPy users."""

from . import prox
from ._front.doors import minimize, nesterov_restart, shgo_method
from ._objectives.public import LeastSquares, Logistic, Quadratic

__all__ = [
    "LeastSquares",
    "Logistic",
    "Quadratic",
    "minimize",
    "nesterov_restart",
    "prox",
    "shgo_method",
]
