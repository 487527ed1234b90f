"""Operations on arrays of any library that follows the array API standard.

NumPy's take a short cut: it needs no extra, works in place, and has a smaller fixed cost.
"""

from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # or another library's, under the option `native`
Coefficient = Array | float
NUMPYS, SCALARS = (np.ndarray, np.generic), (float, int)  # a union is built anew at each use
DOUBLE, BOOL = np.dtype(float), np.dtype(bool)
EPS = float(np.finfo(float).eps)
PIECE = 10_000  # entries; a piece stays in cache, and OpenBLAS keeps it on one thread


def namespace(x: Any) -> Any:
    if isinstance(x, NUMPYS):
        return np
    try:
        from array_api_compat import array_namespace
    except ImportError:
        raise ImportError(
            "`native=True` needs array-api-compat for arrays other than NumPy's. Install it, or "
            "the extra scipy-restart[native]."
        ) from None
    return array_namespace(x)


def is_foreign(value: Any) -> bool:
    """Tell whether this is an array of a library other than NumPy."""
    if isinstance(value, NUMPYS):
        return False
    kind = type(value)
    is_standard = hasattr(kind, "__array_namespace__") or hasattr(kind, "__dlpack__")
    return is_standard and hasattr(kind, "shape")


def is_array(coefficient: Any) -> TypeGuard[Array]:
    return not isinstance(coefficient, SCALARS)


def is_complex(x: Array) -> bool:
    if type(x) is np.ndarray:
        return x.dtype.kind == "c"
    return bool(namespace(x).isdtype(x.dtype, "complex floating"))


def eps(x: Array) -> float:
    return EPS if x.dtype is DOUBLE else float(namespace(x).finfo(x.dtype).eps)


def is_single(x: Array) -> bool:
    return eps(x) > EPS


def copy(x: Array) -> Array:
    return x.copy() if type(x) is np.ndarray else namespace(x).asarray(x, copy=True)


def detached(x: Any) -> Any:
    """Return x without the graph that PyTorch records, which would grow with every step."""
    return x.detach() if getattr(x, "requires_grad", False) else x


def cast(x: Array, dtype: Any) -> Array:
    if x.dtype == dtype:
        return x
    return x.astype(dtype) if type(x) is np.ndarray else namespace(x).astype(x, dtype)


def reshape(x: Array, shape: tuple[int, ...]) -> Array:
    return x.reshape(shape) if type(x) is np.ndarray else namespace(x).reshape(x, shape)


def joined(parts: list[Array], axis: int = 0) -> Array:
    xp = namespace(parts[0])
    return np.concatenate(parts, axis) if xp is np else xp.concat(parts, axis=axis)


def beside(x: Array, values: Any) -> Any:
    """Return NumPy's values in the library, device and precision of x. A scalar stays one."""
    if not is_array(values):
        return float(values)
    xp, kind = namespace(x), values.dtype.kind
    dtype = {"f": x.dtype, "c": xp.result_type(x.dtype, xp.complex64)}.get(kind)
    if xp is np:
        return np.asarray(values, dtype)
    from array_api_compat import device

    return xp.asarray(np.array(values), dtype=dtype, device=device(x))


def moved_to(x: Array, values: Array) -> Array:
    """Return an array of x's library on x's device."""
    from array_api_compat import device, to_device

    return values if device(values) == device(x) else to_device(values, device(x))


def maximum(a: Array, b: Coefficient, overwrite: bool = False) -> Array:
    if not isinstance(a, NUMPYS):
        return namespace(a).maximum(a, b if is_array(b) else beside(a, np.array(float(b))))
    if a.size > PIECE and not is_array(b):
        return _with_scalar(np.maximum, a, b, overwrite)
    return np.maximum(a, b, out=a) if overwrite else np.maximum(a, b)


def minimum(a: Array, b: Coefficient, overwrite: bool = False) -> Array:
    if not isinstance(a, NUMPYS):
        return namespace(a).minimum(a, b if is_array(b) else beside(a, np.array(float(b))))
    if a.size > PIECE and not is_array(b):
        return _with_scalar(np.minimum, a, b, overwrite)
    return np.minimum(a, b, out=a) if overwrite else np.minimum(a, b)


def _with_scalar(choose: np.ufunc, a: Array, b: Any, overwrite: bool) -> Array:
    """NumPy vectorises these only between arrays."""
    b = filled(a, b)
    return choose(a, b, out=a if overwrite else b)


def clip(v: Array, lower: Coefficient, upper: Coefficient) -> Array:
    return minimum(maximum(v, lower), upper, overwrite=True)


def where(mask: Array, a: Coefficient, b: Coefficient) -> Array:
    """One of `a` and `b` must be an array, whose type the result has."""
    return (np if type(mask) is np.ndarray else namespace(mask)).where(mask, a, b)


def masked(v: Array, mask: Array, overwrite: bool = False) -> Array:
    """Return v, with zeros outside the mask."""
    if type(v) is not np.ndarray:
        return where(mask, v, 0.0)
    return np.multiply(v, mask, out=v) if overwrite else v * mask


def quotient(a: Array, b: Coefficient) -> Array:
    """Return a / b, and 0 where a is. No NaN arises, as JAX can be set to stop at any."""
    return where(a != 0, where(a != 0, a, 1.0) / b, 0.0)


def assigned(matrix: Array, row: int, v: Array) -> Array:
    """Return the matrix with this row: in place, unless its library never changes an array."""
    if hasattr(matrix, "at"):
        return matrix.at[row].set(v)
    matrix[row, :] = v
    return matrix


def on_host(few: Array) -> Array:
    """Return a few numbers as float64 NumPy. The standard promises only scalars, one by one."""
    if hasattr(few, "tolist"):
        return np.array(few.tolist())
    return np.array([float(few[index]) for index in np.ndindex(few.shape)]).reshape(few.shape)


def filled(x: Array, value: float) -> Array:
    if type(x) is not np.ndarray:
        return namespace(x).full_like(x, value)
    result = np.empty(x.shape, x.dtype)
    result.fill(value)
    return result


def total(v: Array) -> float:
    return float(v.sum() if type(v) is np.ndarray else namespace(v).sum(v))


def least(v: Array) -> float:
    # argmin has a fraction of the fixed cost of min, and finds NaN as well.
    return float(v.item(v.argmin()) if type(v) is np.ndarray else namespace(v).min(v))


def most(v: Array) -> float:
    return float(v.item(v.argmax()) if type(v) is np.ndarray else namespace(v).max(v))


def count(mask: Array) -> int:
    return int(namespace(mask).count_nonzero(mask))


def some(mask: Any) -> bool:
    """Tell whether any entry is true or not zero, at a tenth of the fixed cost of `any`."""
    if type(mask) is np.ndarray:
        if mask.dtype is BOOL and mask.size:
            return mask.item(mask.argmax())
        return bool(np.count_nonzero(mask))
    is_scalar = isinstance(mask, SCALARS) or not is_foreign(mask)
    return bool(mask if is_scalar else namespace(mask).any(mask))
