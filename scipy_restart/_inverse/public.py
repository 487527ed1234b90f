"""The class of `result.hess_inv`."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._core.vectors import Array
from .._model.lbfgs import inverse_correction

_PARTS = "_variances", "_root", "_moves", "_changes"


class InverseHessian(LinearOperator):
    """A symmetric matrix that serves as an operator and as an array.

    As for L-BFGS-B, it has ``todense()``, ``dot`` and ``@``, and ``*`` with a vector is the
    matrix product. As for BFGS, it can be indexed, and NumPy's functions take it. Products,
    multiples and `diagonal` never form the matrix.

    Parameters
    ----------
    variances : ndarray, shape (n,)
    root : ndarray, shape (k, n), optional
        The matrix starts as ``diag(variances) + root.T @ root``.
    moves, changes : ndarray, shape (p, n), optional
        Steps and their changes in the gradient, oldest first. Each makes a BFGS update.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_restart import minimize
    >>> result = minimize(lambda x: 2 * x @ x, [1, 2], options={"refine_hess_inv": True})
    >>> np.sqrt(np.diag(result.hess_inv)).round(5)
    array([0.5, 0.5])
    """

    __module__ = "scipy_restart"  # pickles name it there

    def __init__(
        self,
        variances: Array,
        root: Array | None = None,
        moves: Array | None = None,
        changes: Array | None = None,
    ) -> None:
        n = len(variances)
        super().__init__(float, (n, n))
        none = np.empty((0, n))
        self._variances = np.asarray(variances, float)
        self._root, self._moves, self._changes = (
            none if part is None else np.asarray(part, float) for part in (root, moves, changes)
        )

    @classmethod
    def _deferred(cls, n: int, compute: Callable[[], InverseHessian]) -> InverseHessian:
        """Return one that is worked out on first use, as most results' never is."""
        self = object.__new__(cls)
        LinearOperator.__init__(self, float, (n, n))
        self._compute = compute
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return InverseHessian, (self._variances, self._root, self._moves, self._changes)

    def todense(self) -> Array:
        """Return the matrix as an array."""
        left, right = self._correction
        half = self._root.T @ self._root / 2 + left.T @ right
        return half + half.T + np.diag(self._variances)

    toarray = todense

    def diagonal(self) -> Array:
        """Return the diagonal, in memory that is linear in n."""
        left, right = self._correction
        return self._variances + (self._root**2).sum(axis=0) + 2 * (left * right).sum(axis=0)

    def _start(self, X: Array) -> Array:
        scaled = np.multiply(self._variances[:, None], X, where=X != 0, out=0.0 * X)
        return scaled + self._root.T @ (self._root @ X)

    @cached_property
    def _correction(self) -> tuple[Array, Array]:
        S, Y = self._moves, self._changes
        return inverse_correction(S, Y, self._start(Y.T).T) if len(S) else (S, Y)

    def _matmat(self, X: Array) -> Array:
        X, (left, right) = np.asarray(X), self._correction
        return self._start(X) + left.T @ (right @ X) + right.T @ (left @ X)

    def _adjoint(self) -> InverseHessian:
        return self

    _transpose = _adjoint

    def _times(self, factor: Any) -> Any:
        if np.iscomplexobj(factor) or not 0 < factor < np.inf:
            return self.todense() * factor
        parts = self._variances * factor, self._root * factor**0.5
        return InverseHessian(*parts, self._moves, self._changes / factor)

    def dot(self, x: Any) -> Any:
        """Return the product with a number, a vector, a matrix or an operator."""
        return self._times(x) if _is_number(x) else super().dot(x)

    def __rmul__(self, x: Any) -> Any:
        return self._times(x) if _is_number(x) else super().__rmul__(x)

    def __truediv__(self, x: Any) -> Any:
        return self._times(1 / x) if _is_number(x) else self.todense() / x

    def __neg__(self) -> Any:
        return -self.todense()

    def __add__(self, x: Any) -> Any:
        is_operator = isinstance(x, LinearOperator) and not isinstance(x, InverseHessian)
        return super().__add__(x) if is_operator else self.todense() + np.asarray(x)

    __radd__ = __add__

    def __sub__(self, x: Any) -> Any:
        return self + -x

    def __rsub__(self, x: Any) -> Any:
        return x - self.todense()

    def __eq__(self, other: Any) -> Any:
        """Two of them are equal as a whole, so that results can be compared."""
        if isinstance(other, InverseHessian):
            ours, theirs = self.__reduce__()[1], other.__reduce__()[1]
            return np.bool_(all(map(np.array_equal, ours, theirs)))
        return self.todense() == other

    def __abs__(self) -> Array:
        return np.abs(self.todense())

    def __len__(self) -> int:
        return int(self.shape[0])

    def __iter__(self) -> Any:
        return iter(self.todense())

    def __getitem__(self, index: Any) -> Any:
        first, *rest = index if isinstance(index, tuple) else (index,)
        if not isinstance(first, int | np.integer):
            return self.todense()[index]
        axis = np.zeros(len(self))
        axis[first] = 1
        return self.matvec(axis)[tuple(rest)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.todense(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method == "__call__" and not keywords and len(inputs) == 2 and inputs[1] is self:
            if ufunc is np.matmul:
                return self.dot(np.asarray(inputs[0]).T).T
            if ufunc is np.multiply and _is_number(inputs[0]):
                return self._times(inputs[0])
        arrays = (np.asarray(x) if isinstance(x, InverseHessian) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function in (np.diag, np.diagonal) and len(args) == 1 and not keywords:
            return self.diagonal()
        return function(*_as_arrays(args), **{k: _as_arrays(v) for k, v in keywords.items()})

    def __getattr__(self, name: str) -> Any:
        if name in _PARTS and "_compute" in vars(self):
            with np.errstate(all="ignore"):
                self.__dict__.update(vars(self._compute()), _compute=None)
            return vars(self)[name]
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'InverseHessian' object has no attribute {name!r}")
        return getattr(self.todense(), name)


def _is_number(x: Any) -> bool:
    return not isinstance(x, LinearOperator) and np.ndim(x) == 0


def _as_arrays(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return type(x)(map(_as_arrays, x))
    return x.todense() if isinstance(x, InverseHessian) else x
