"""Nesterov's accelerated gradient method with adaptive restart, for SciPy users."""

from . import prox
from ._api.doors import minimize, nesterov_restart, shgo_method
from ._display.plot import plot_convergence, plot_path
from ._inverse.public import InverseHessian
from ._objectives.poisson import Poisson
from ._objectives.public import LeastSquares, Logistic, Quadratic
from ._path import regularization_path

__all__ = [
    "InverseHessian",
    "LeastSquares",
    "Logistic",
    "Poisson",
    "Quadratic",
    "minimize",
    "nesterov_restart",
    "plot_convergence",
    "plot_path",
    "prox",
    "regularization_path",
    "shgo_method",
]
