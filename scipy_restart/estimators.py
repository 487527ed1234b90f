"""scikit-learn's lasso and elastic net, fitted by our solver. Only the import changes.

Each class derives from scikit-learn's of the same name, and so has the parameters, attributes and
methods of the version that is installed. They need the extra ``sklearn``.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

try:
    from sklearn import get_config, linear_model
    from sklearn.model_selection import check_cv
    from sklearn.utils.metadata_routing import process_routing

    from ._estimators.arguments import alpha_grids, read_data, read_model
except ImportError as error:
    raise ImportError(
        "scipy_restart.estimators needs scikit-learn 1.6 or later, the `sklearn` extra. Run "
        '`pip install -U scikit-learn`, or in a clone `pip install ".[sklearn]"`.'
    ) from error

from ._core import checks
from ._estimators.fits import Fitted, fit_one, fold_errors

__all__ = ["ElasticNet", "ElasticNetCV", "Lasso", "LassoCV"]


class _Fit:
    """The fit at one alpha."""

    def fit(
        self: Any,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        check_input: bool = True,
    ) -> Any:
        """Fit the coefficients, and warn if that does not converge.

        Parameters
        ----------
        X : array_like, sparse matrix or data frame, shape (n_samples, n_features)
            It is never changed.
        y : array_like, shape (n_samples,) or (n_samples, n_targets)
            Each target is fitted on its own.
        sample_weight : float or array_like, shape (n_samples,), optional
            Non-negative. Only their ratios matter.
        check_input : bool, optional
            It has no effect: the input is always checked.

        Returns
        -------
        self
        """
        alpha, model = checks.number("alpha", self.alpha, 0), read_model(self, self.l1_ratio)
        data, dtype = read_data(self, X, y, sample_weight, multi_output=True)
        targets = data.y.reshape(len(data.y), -1).T
        starts: Any = [None] * len(targets)
        if checks.switch("warm_start", self.warm_start) and hasattr(self, "coef_"):
            starts = checks.require_finite("coef_", np.array(self.coef_, float, ndmin=2))
            if starts.shape != (len(targets), data.X.shape[1]):
                raise ValueError("With `warm_start`, X and y must keep their numbers of columns.")
        fits = [
            fit_one(data._replace(y=target), model, alpha, start)
            for target, start in zip(targets, starts, strict=True)
        ]
        _keep(self, fits, dtype)
        if data.y.ndim == 2 and model.fit_intercept:
            self.intercept_ = np.atleast_1d(self.intercept_)
        return self


class _CrossValidatedFit:
    """The choice of alpha, and of l1_ratio, by the mean squared error over the folds."""

    def fit(
        self: Any, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None, **params: Any
    ) -> Any:
        """Choose the penalty by cross-validation, and fit all the rows with it.

        Parameters
        ----------
        X : array_like, sparse matrix or data frame, shape (n_samples, n_features)
            It is never changed.
        y : array_like, shape (n_samples,)
            The target.
        sample_weight : float or array_like, shape (n_samples,), optional
            Non-negative. They weigh both the fits and their errors.
        **params
            For the splitter, such as ``groups``, if scikit-learn's metadata routing is on.

        Returns
        -------
        self
        """
        models = [read_model(self, ratio) for ratio in np.ravel(getattr(self, "l1_ratio", 1.0))]
        data, dtype = read_data(self, X, y, sample_weight, multi_output=False)
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params).splitter.split
        elif params:
            raise ValueError(f"{sorted(params)} need set_config(enable_metadata_routing=True).")
        grids, is_given = alpha_grids(self, data, models)
        by_rows = data._replace(X=data.X.tocsr()) if scipy.sparse.issparse(data.X) else data
        folds = []
        for train, test in check_cv(self.cv).split(data.X, data.y, **params):
            errors_of = partial(fold_errors, by_rows.rows(train), by_rows.rows(test))
            folds.append([*map(errors_of, models, grids)])
        errors = np.stack(folds, axis=2)
        which, place = np.unravel_index(errors.mean(axis=2).argmin(), grids.shape)
        self.mse_path_, self.alpha_ = errors.squeeze(), grids[which, place]
        self.alphas_ = grids[0] if is_given or len(models) == 1 else grids
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = np.ravel(self.l1_ratio)[which]
        _keep(self, [fit_one(data, models[which], self.alpha_)], dtype)
        return self


class Lasso(_Fit, linear_model.Lasso):
    """`sklearn.linear_model.Lasso`: ``|y - X w|^2 / (2 n_samples) + alpha |w|_1``.

    Notes
    -----
    `precompute`, `copy_X`, `random_state` and `selection` have no effect. `max_iter` and
    ``n_iter_`` count our iterations, of which a fit needs few. `tol` is the duality gap beyond
    which a fit warns; it aims at 1e-5 of that. The static method ``path`` is scikit-learn's.

    Examples
    --------
    >>> from scipy_restart.estimators import Lasso
    >>> Lasso(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2]).coef_.round(6)
    array([0.85])
    """


class ElasticNet(_Fit, linear_model.ElasticNet):
    """`sklearn.linear_model.ElasticNet`: a lasso in which a share of the penalty is ``|w|^2 / 2``.

    Notes
    -----
    `precompute`, `copy_X`, `random_state` and `selection` have no effect. `max_iter`, `tol` and
    ``path`` are as for `Lasso`.
    """


class LassoCV(_CrossValidatedFit, linear_model.LassoCV):
    """`sklearn.linear_model.LassoCV`: a lasso whose alpha is chosen by cross-validation.

    Notes
    -----
    `precompute`, `copy_X`, `random_state`, `selection`, `n_jobs` and `verbose` have no effect.
    `max_iter`, `tol` and ``path`` are as for `Lasso`, but the folds aim at 1e-3 of `tol`.
    """


class ElasticNetCV(_CrossValidatedFit, linear_model.ElasticNetCV):
    """`sklearn.linear_model.ElasticNetCV`: it chooses alpha, and `l1_ratio` if that is a list.

    Notes
    -----
    `precompute`, `copy_X`, `random_state`, `selection`, `n_jobs` and `verbose` have no effect.
    `max_iter`, `tol` and ``path`` are as for `LassoCV`.
    """


def _keep(estimator: Any, fits: list[Fitted], dtype: Any) -> None:
    """Set the attributes. Those of one target have no axis for it."""
    coef, intercept, gap, n_iter = fits[0] if len(fits) == 1 else zip(*fits, strict=True)
    estimator.coef_, estimator.dual_gap_ = np.array(coef, dtype), np.array(gap, dtype)[()]
    estimator.intercept_ = np.array(intercept, dtype)[()] if estimator.fit_intercept else 0.0
    estimator.n_iter_ = np.array(n_iter).tolist()
