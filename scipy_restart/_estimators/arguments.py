"""Read and check an estimator's parameters and data."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, validate_data

from .._core import checks
from .._core.vectors import Array
from .fits import Data, Model, steepest_slope

LEAST_ALPHA = 1e-15  # scikit-learn's grid, where nothing can be fitted


def read_model(estimator: Any, l1_ratio: Any) -> Model:
    most = estimator.max_iter
    return Model(
        checks.number("l1_ratio", l1_ratio, 0, 1),
        checks.switch("fit_intercept", estimator.fit_intercept),
        checks.switch("positive", estimator.positive),
        checks.number("tol", estimator.tol, 0),
        None if most is None else int(checks.number("max_iter", most, 1)),
    )


def read_data(estimator: Any, X: Any, y: Any, weights: Any, multi_output: bool) -> tuple[Data, Any]:
    """Return them in float64, and the type that the coefficients are to have."""
    forms = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}
    X, y = validate_data(estimator, X, y, multi_output=multi_output, y_numeric=True, **forms)
    y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
    if weights is not None:
        weights = checks.weights("sample_weight", weights)
        if weights.shape not in ((), (len(y),)):
            raise ValueError(f"`sample_weight` has shape {weights.shape}, but X has {len(y)} rows.")
        if not weights.any():
            raise ValueError("`sample_weight` must have an entry that is not zero.")
        weights = weights if weights.ndim else None
    return Data(X.astype(float, copy=False), y, weights), X.dtype


def alpha_grids(estimator: Any, data: Data, models: list[Model]) -> tuple[Array, bool]:
    """Return the falling alphas for each l1_ratio, and whether the user has given them."""
    alphas = estimator.alphas
    if alphas is None or isinstance(alphas, str):  # before 1.9, their number was `n_alphas`
        alphas = getattr(estimator, "n_alphas", None)
        alphas = alphas if isinstance(alphas, numbers.Integral) else 100
    if not isinstance(alphas, numbers.Integral):
        if (given := checks.weights("alphas", alphas)).ndim != 1 or not given.size:
            raise ValueError("`alphas` must be a whole number, or a flat sequence of numbers.")
        return np.tile(-np.sort(-given), (len(models), 1)), True
    ratios = np.array([model.l1_ratio for model in models])
    if not (ratios.all() and checks.number("eps", estimator.eps, 0)):
        raise ValueError("A grid needs `l1_ratio` and `eps` above 0. Or give `alphas` as a list.")
    shares = np.geomspace(1, estimator.eps, int(checks.number("alphas", alphas, 1)))
    tops = steepest_slope(data, models[0]) / ratios[:, None]
    return -np.sort(-np.where(tops > LEAST_ALPHA, tops * shares, LEAST_ALPHA)), False
