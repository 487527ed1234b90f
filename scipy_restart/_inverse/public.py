"""The class of `result.hess_inv`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._core.arrays import DOUBLE
from .._core.checks import warn
from .._core.vectors import Array
from .._secants.lbfgs import inverse_correction

LARGEST_DENSE = 2000  # variables; beyond, the matrix is formed only where nothing else will do
MOST_ENTRIES = 1e9  # of an array that is asked for; the work on it needs 16 GB
ROUGH = (
    "`hess_inv` is only an estimate from the steps of the run, and its entries may be far off. For "
    "standard errors, pass the option refine_hess_inv=True."
)
_PARTS = "_variances", "_root", "_columns", "_moves", "_changes"


class InverseHessian(LinearOperator):
    """A symmetric matrix that serves as an operator and as an array.

    As for L-BFGS-B, it has ``todense()``, ``dot`` and ``@``, and ``*`` with a vector is the
    matrix product. As for BFGS, it can be indexed, and NumPy's functions take it. Products,
    multiples, single entries and `diagonal` never form a large matrix.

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

    _sign = 1.0
    _is_rough = False  # reading its entries then gives a warning

    def __init__(
        self,
        variances: Array,
        root: Array | None = None,
        moves: Array | None = None,
        changes: Array | None = None,
    ) -> None:
        n = len(variances)
        super().__init__(float, (n, n))
        self._variances = np.asarray(variances, float)
        root, self._moves, self._changes = (
            np.empty((0, n)) if part is None else np.asarray(part, float)
            for part in (root, moves, changes)
        )
        self._columns = np.flatnonzero(root.any(axis=0))  # the root is kept for these alone
        self._root = root[:, self._columns]

    @classmethod
    def _on_columns(cls, variances: Array, root: Array, columns: Array) -> InverseHessian:
        self = cls(variances)
        self._root, self._columns = root, columns
        return self

    @classmethod
    def _deferred(
        cls, n: int, compute: Callable[[], InverseHessian], is_rough: bool = False
    ) -> InverseHessian:
        """Return one that is worked out on first use, as most results' never is."""
        self = object.__new__(cls)
        LinearOperator.__init__(self, DOUBLE, (n, n))
        self._compute, self._is_rough = compute, is_rough
        return self

    def _state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*_PARTS, "_sign", "_is_rough")}

    def _with(self, **changed: Any) -> InverseHessian:
        other = InverseHessian(self._variances)
        other.__dict__.update(self._state(), **changed)
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return InverseHessian, (self._variances,), self._state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)  # SciPy's own, from 1.18, expects fields that we do not store

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self) ** 2

    def todense(self) -> Array:
        """Return the matrix as an array."""
        _require_room(self.size)
        left, right = self._correction
        try:
            half = left.T @ right
            half[np.ix_(self._columns, self._columns)] += self._root.T @ self._root / 2
            whole = half + half.T
        except MemoryError:
            raise _too_large(self.size) from None
        whole.reshape(-1)[:: len(self) + 1] += self._variances
        return whole if self._sign > 0 else np.negative(whole, out=whole)

    toarray = todense

    def diagonal(self) -> Array:
        """Return the diagonal, in memory that is linear in n."""
        if self._is_rough:
            warn(ROUGH)
        return self._diagonal()

    def _diagonal(self) -> Array:
        left, right = self._correction
        diagonal = self._variances + 2 * (left * right).sum(axis=0)
        diagonal[self._columns] += (self._root**2).sum(axis=0)
        return self._sign * diagonal

    def _start(self, X: Array) -> Array:
        scaled = np.multiply(self._variances[:, None], X, where=X != 0, out=0.0 * X)
        scaled[self._columns] += self._root.T @ (self._root @ X[self._columns])
        return scaled

    @cached_property
    def _correction(self) -> tuple[Array, Array]:
        S, Y = self._moves, self._changes
        return inverse_correction(S, Y, self._start(Y.T).T) if len(S) else (S, Y)

    def _matmat(self, X: Array) -> Array:
        X, (left, right) = np.asarray(X), self._correction
        return self._sign * (self._start(X) + left.T @ (right @ X) + right.T @ (left @ X))

    def _adjoint(self) -> InverseHessian:
        return self

    _transpose = _adjoint

    def _times(self, factor: Any) -> Any:
        is_real, size = not np.iscomplexobj(factor), abs(factor)
        if len(self) <= LARGEST_DENSE and not (is_real and 0 < factor < np.inf):
            return self.todense() * factor
        if not (is_real and 0 < size < np.inf):
            return super().dot(factor)
        return self._with(
            _variances=self._variances * size,
            _root=self._root * size**0.5,
            _changes=self._changes / size,
            _sign=self._sign * math.copysign(1, factor),
        )

    def dot(self, x: Any) -> Any:
        """Return the product with a number, a vector, a matrix or an operator."""
        return self._times(x) if _is_number(x) else super().dot(x)

    def __rmul__(self, x: Any) -> Any:
        return self._times(x) if _is_number(x) else super().__rmul__(x)

    def __truediv__(self, x: Any) -> Any:
        return self._times(1 / x) if _is_number(x) else self.todense() / x

    def __neg__(self) -> Any:
        return self._times(-1)

    def __add__(self, x: Any) -> Any:
        is_operator = isinstance(x, LinearOperator)
        if len(self) > LARGEST_DENSE and (is_operator or scipy.sparse.issparse(x)):
            return super().__add__(aslinearoperator(x))
        if is_operator and not isinstance(x, InverseHessian):
            return super().__add__(x)
        return self.todense() + (x.toarray() if scipy.sparse.issparse(x) else np.asarray(x))

    __radd__ = __add__

    def __sub__(self, x: Any) -> Any:
        return self + -x

    def __rsub__(self, x: Any) -> Any:
        return -self + x

    def __eq__(self, other: Any) -> Any:
        """Two of them are equal as a whole, so that results can be compared."""
        if isinstance(other, InverseHessian):
            ours, theirs = ([getattr(H, k) for k in (*_PARTS, "_sign")] for H in (self, other))
            return np.bool_(all(map(np.array_equal, ours, theirs)))
        return self.todense() == other

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __lt__(self, other: Any) -> Any:
        return self.todense() < other

    def __le__(self, other: Any) -> Any:
        return self.todense() <= other

    def __gt__(self, other: Any) -> Any:
        return self.todense() > other

    def __ge__(self, other: Any) -> Any:
        return self.todense() >= other

    def __pow__(self, power: Any) -> Any:
        if not (_is_number(power) and power >= 0 and power == int(power)):
            raise ValueError(
                "`**` on `hess_inv` is the matrix power, for whole numbers from 0. For the power "
                f"of each entry, use hess_inv.todense() ** {power!r}."
            )
        return super().__pow__(power)

    def __abs__(self) -> Array:
        return np.abs(self.todense())

    def __len__(self) -> int:
        return int(self.shape[0])

    def __iter__(self) -> Any:
        if len(self) <= LARGEST_DENSE:
            return iter(self.todense())
        return (self._entries(i) for i in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if self._is_rough:
            warn(ROUGH)
        return self._entries(index)

    def _entries(self, index: Any) -> Any:
        """Form only the rows that are asked for; or the columns, if those are fewer."""
        places = np.arange(n := len(self))
        i, j = (np.broadcast_to(k, self.shape)[index] for k in (places[:, None], places))
        _require_room(np.size(i))
        rows, columns = (np.flatnonzero(np.bincount(np.ravel(k), minlength=n)) for k in (i, j))
        if rows.size > columns.size:
            rows, i, j = columns, j, i
        if rows.size == n and np.array_equal(i, j):
            return self._diagonal()[i]
        _require_room(rows.size * n)
        return self._matmat(1.0 * (places[:, None] == rows))[j, np.searchsorted(rows, i)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.todense(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method == "__call__" and not keywords:
            other = inputs[inputs[0] is self and len(inputs) == 2]
            if ufunc is np.matmul:
                return _product(*inputs)
            if ufunc is np.negative:
                return -self
            if ufunc is np.multiply and _is_number(other):
                is_operator = inputs[1] is self or len(self) > LARGEST_DENSE
                return self._times(other) if is_operator else self.todense() * other
        arrays = (np.asarray(x) if isinstance(x, InverseHessian) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if len(args) == 1 and args[0] is self and not keywords and function in _WITHOUT_ENTRIES:
            return _WITHOUT_ENTRIES[function](self)
        if function is np.dot and not keywords and all(np.ndim(x) in (1, 2) for x in args):
            return _product(*args)
        return function(*_as_arrays(args), **{k: _as_arrays(v) for k, v in keywords.items()})

    def __getattr__(self, name: str) -> Any:
        if name in _PARTS:
            # Threads that meet here each work out the same parts.
            if (compute := vars(self).get("_compute")) is not None:
                with np.errstate(all="ignore"):
                    found = vars(compute())
                self.__dict__.update({part: found[part] for part in _PARTS})
                self.__dict__.pop("_compute", None)
            if name in vars(self):
                return vars(self)[name]
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'InverseHessian' object has no attribute {name!r}")
        if not callable(getattr(np.ndarray, name)):
            return getattr(self.todense(), name)

        def method(*args: Any, **keywords: Any) -> Any:
            if len(self) > LARGEST_DENSE and name in _OPERATOR_METHODS and not (args or keywords):
                return _OPERATOR_METHODS[name](self)
            return getattr(self.todense(), name)(*args, **keywords)

        return method


_OPERATOR_METHODS: dict[str, Callable[[InverseHessian], Any]] = {
    "copy": lambda H: H._with(),
    "sum": lambda H: H.matvec(np.ones(len(H))).sum(),
    "trace": lambda H: H._diagonal().sum(),
}
_WITHOUT_ENTRIES: dict[Any, Callable[[InverseHessian], Any]] = {
    np.diag: InverseHessian.diagonal,
    np.diagonal: InverseHessian.diagonal,
    np.trace: _OPERATOR_METHODS["trace"],
    np.shape: lambda H: H.shape,
    np.ndim: lambda H: 2,
    np.size: lambda H: H.size,
}


def _product(a: Any, b: Any) -> Any:
    if not isinstance(b, InverseHessian):
        return a.dot(np.asarray(b))
    return b.dot(np.asarray(a).T).T


def _too_large(entries: int) -> MemoryError:
    return MemoryError(
        f"An array of {entries:.3g} entries of `hess_inv` does not fit in memory. Use "
        "`hess_inv @ v`, `hess_inv.diagonal()` or a few rows, which never form the matrix."
    )


def _require_room(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise _too_large(entries)


def _is_number(x: Any) -> bool:
    return not isinstance(x, LinearOperator) and np.ndim(x) == 0


def _as_arrays(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return type(x)(map(_as_arrays, x))
    return x.todense() if isinstance(x, InverseHessian) else x
