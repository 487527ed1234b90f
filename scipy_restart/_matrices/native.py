"""A data matrix or an operator that acts on arrays of the user's own library and type."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._core.arrays import (
    Array,
    beside,
    cast,
    copy,
    detached,
    is_complex,
    is_foreign,
    moved_to,
    namespace,
)
from .._core.checks import numeric_array
from .._core.problem import Layout
from .._core.vectors import largest
from .local import Matrix, Sparse, Stored


def native_array(name: str, value: Any, layout: Layout) -> Array:
    """Return the user's data in the library, precision and device of x."""
    x, xp = layout.native, namespace(layout.native)
    if not is_foreign(value):
        array = beside(x, numeric_array(name, value))
    elif namespace(value) is xp:
        complex_type = xp.result_type(x.dtype, xp.complex64)
        if "sparse" in str(getattr(value, "layout", "")):
            raise TypeError(
                f"With `native`, `{name}` cannot be a sparse tensor. Make it dense, or pass an "
                "object with `shape`, `matvec` and `rmatvec`."
            )
        array = moved_to(x, cast(detached(value), complex_type if is_complex(value) else x.dtype))
    else:
        raise TypeError(f"With `native`, `{name}` must be of the library of `x0`, or NumPy's.")
    if not largest(abs(xp.reshape(array, (-1,)))) < math.inf:
        raise ValueError(f"`{name}` must be finite in the type of `x0`.")
    return array


def native_matrix(A: Any, layout: Layout, is_real: bool) -> Matrix:
    """Hold the user's matrix, or one that is already held in float64, for products alone.

    If x `is_real`, it stays so under a complex matrix.
    """
    is_numpy = type(layout.native) is np.ndarray
    if isinstance(A, Matrix) and is_numpy and not isinstance(A, Stored):
        return A
    data = A.given if isinstance(A, Sparse) else A.data if isinstance(A, Matrix) else A
    if getattr(A, "is_remote", False) or (scipy.sparse.issparse(data) and not is_numpy):
        raise TypeError(
            "With `native`, `A` cannot be a Dask array, nor a SciPy sparse matrix unless `x0` is "
            "NumPy's. Pass an array of the library of `x0`, or an object with `shape`, `matvec` "
            "and `rmatvec`."
        )
    if hasattr(data, "matvec"):
        return _Operator(data, layout, is_real)
    if scipy.sparse.issparse(data):
        return _Entries(data.astype(beside(layout.native, data.data[:1]).dtype), layout)
    return _Entries(native_array("A", data, layout), layout)


class _Entries(Matrix):
    is_operator = False

    def __init__(self, data: Any, layout: Layout) -> None:
        self.shape, self.is_complex = tuple(data.shape), "complex" in str(data.dtype)
        self.takes_real_part = not layout.is_complex
        if layout.is_complex and is_foreign(data):  # some libraries multiply only like with like
            xp = namespace(data)
            data = cast(data, xp.result_type(data.dtype, xp.complex64))
        self.data, self.transpose = data, data.T

    def dot(self, x: Array) -> Array:
        return self.data @ (cast(x, self.data.dtype) if self.is_complex else x)

    def adjoint_dot(self, r: Array) -> Array:
        xp = namespace(r)
        if not self.is_complex:
            return self.transpose @ (xp.real(r) if self.takes_real_part and is_complex(r) else r)
        return xp.conj(self.transpose @ xp.conj(cast(r, self.data.dtype)))


class _Operator(Matrix):
    def __init__(self, data: Any, layout: Layout, is_real: bool) -> None:
        self.is_real = is_real
        self.data, self.shape, self.is_complex, self.layout = data, tuple(data.shape), False, layout

    def dot(self, x: Array) -> Array:
        return self._product("matvec", x)

    def adjoint_dot(self, r: Array) -> Array:
        return self._product("rmatvec", r)

    def _product(self, name: str, v: Array) -> Array:
        xp, multiply = namespace(v), getattr(self.data, name, None)
        if multiply is None:
            raise ValueError("The operator `A` needs its adjoint: give `rmatvec`.")
        if v.ndim > 1:
            return xp.stack([self._product(name, v[:, k]) for k in range(v.shape[1])], axis=1)
        # A copy each way: an operator may change its argument, or reuse its output.
        product = self.layout.read(f"A.{name}", multiply(copy(v)))
        if is_complex(product) and not (is_complex(v) or self.is_real):
            raise TypeError("With `native`, a complex `A` needs a complex `x0`, or `real=True`.")
        dtype = xp.result_type(v.dtype, xp.complex64) if is_complex(product) else v.dtype
        return cast(copy(xp.reshape(product, (-1,))), dtype)
