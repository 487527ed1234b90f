"""Nesterov's accelerated gradient method with adaptive restart, for SciPy users."""

from . import prox
from ._display.plot import plot_convergence, plot_path
from ._front.doors import minimize, nesterov_restart, shgo_method
from ._inverse.public import InverseHessian
from ._objectives.linear_model import LinearModel
from ._objectives.poisson import Poisson
from ._objectives.public import LeastSquares, Logistic, Quadratic
from ._path.sequence import regularization_path

__version__ = "0.1.0"
__all__ = [
    "InverseHessian",
    "LeastSquares",
    "LinearModel",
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

for _name in {*__all__} - {"prox", "shgo_method"}:
    globals()[_name].__module__ = __name__  # pickles then name this module, whose place is promised
