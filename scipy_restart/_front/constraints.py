"""Read every form of `constraints`."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._constrained.rows import Block, Rows
from .._core.arrays import DOUBLE, some
from .._core.checks import as_the_user_runs, number, numeric_array, precision_of, require_finite
from .._core.problem import Layout, Problem
from .._core.separable import Separable
from .._core.vectors import EPS, Array
from .._differences.gradient import Differencing
from .._differences.jacobian import DifferencedJacobian
from .._matrices.jacobians import Jacobian
from .._objectives.function import UserCall
from .options import Modelling, read_differencing

FORMS = Mapping, LinearConstraint, NonlinearConstraint, Bounds


def listed(constraints: Any) -> list[Any]:
    """Return the constraints as a list, which may be empty."""
    if isinstance(constraints, tuple | list):
        return list(constraints)
    if constraints is None or isinstance(constraints, FORMS):
        return [constraints] if constraints else []
    return list(constraints) if isinstance(constraints, Iterable) else [constraints]


def read_constraints(constraints: list[Any], problem: Problem, modelling: Modelling) -> Rows:
    """Check the constraints, which takes one call of each function at the start."""
    x, box, layout, ctol = problem.start.x, problem.box, problem.layout, modelling.ctol
    if layout.is_complex:
        raise ValueError(
            "`constraints` need a real problem: split x into real and imaginary parts."
        )
    ctol = None if ctol is None else number("ctol", ctol, 0)
    site = _Site(x, box, layout, read_differencing(modelling, layout))
    blocks = [_read(c, f"`constraints[{k}]`", site) for k, c in enumerate(constraints)]
    return Rows(blocks, ctol, problem.smooth.region)


class _Site(NamedTuple):
    """Where and how a constraint's function is first called."""

    x: Array
    box: Separable
    layout: Layout
    differencing: Differencing


def _read(given: Any, name: str, site: _Site) -> Block:
    if isinstance(given, Bounds):
        return LinearBlock(scipy.sparse.identity(site.x.size), given.lb, given.ub, name, site)
    if isinstance(given, LinearConstraint):
        return LinearBlock(given.A, given.lb, given.ub, name, site)
    if isinstance(given, NonlinearConstraint):
        return FunctionBlock(given, (), name, site)
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not "
            f"{type(given).__name__}."
        )
    kind = given.get("type")
    if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
        raise ValueError(f"The 'type' of {name} must be 'eq' or 'ineq', not {kind!r}.")
    upper, args = 0.0 if kind.lower() == "eq" else np.inf, given.get("args", ())
    as_object = NonlinearConstraint(given.get("fun"), 0.0, upper, given.get("jac"))
    args = tuple(args) if isinstance(args, Iterable) else (args,)
    return FunctionBlock(as_object, args, name, site)


def _range(lb: Any, ub: Any, count: int, name: str) -> tuple[Array, Array]:
    given = {"lb": lb, "ub": ub}
    ends = [numeric_array(f"{name[1:-1]}.{k}", end, real=True) for k, end in given.items()]
    if any(end.size not in (1, count) for end in ends):
        raise ValueError(f"{name} has {count} entries. Give `lb` and `ub` that many, or scalars.")
    lower, upper = (end.reshape(-1) + np.zeros(count) for end in ends)
    if some(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))):
        raise ValueError(f"{name} needs lb <= ub, with no NaN. Use -inf or inf for an open end.")
    return lower, upper


def _matrix(given: Any, name: str) -> Jacobian:
    if type(given) is np.ndarray or not scipy.sparse.issparse(given):
        return np.array(numeric_array(name, given, real=True))
    matrix = scipy.sparse.csr_array(given.reshape(-1, given.shape[-1]), copy=True)
    matrix.data = numeric_array(name, matrix.data, real=True)
    return matrix


class LinearBlock:
    is_linear, is_differenced, precision = True, False, EPS

    def __init__(self, A: Any, lb: Any, ub: Any, name: str, site: _Site) -> None:
        n, origin = site.x.size, site.layout.origin
        self.A = _matrix(A, f"{name[1:-1]}.A")
        require_finite(f"{name[1:-1]}.A", self.A if isinstance(self.A, np.ndarray) else self.A.data)
        if self.A.ndim != 2 or self.A.shape[1] != n:
            raise ValueError(
                f"{name} has A of shape {self.A.shape}. It needs {n} columns, as x has."
            )
        self.lower, self.upper = _range(lb, ub, self.A.shape[0], name)
        self.offset = None if origin is None else self.A @ origin.shift

    def values(self, x: Array) -> Array:
        return self.A @ x if self.offset is None else self.A @ x + self.offset

    def jacobian(self, x: Array, values: Array) -> Jacobian:
        return self.A

    def forget(self) -> bool:
        return False

    def assume(self, noise: Array) -> None:
        pass


class FunctionBlock:
    is_linear = False

    def __init__(self, given: Any, args: tuple[Any, ...], name: str, site: _Site) -> None:
        x, box, layout, differencing = site
        if not callable(given.fun):
            raise TypeError(f"The 'fun' of {name} must be callable, not {given.fun!r}.")
        self.name, self.layout = name, layout
        self.call = UserCall(as_the_user_runs(given.fun), args, layout).shortest()
        self.name_of_jac = f"{name[1:-1]}'s jac"
        with np.errstate(all="ignore"):
            returned = self.call(x.copy())
        self.first, self.precision = (x, self._read(returned)), precision_of(returned)
        self.lower, self.upper = _range(given.lb, given.ub, self.first[1].size, name)
        self.jac: Callable[[Array], Any] | None = None
        self.differences: DifferencedJacobian | None = None
        self.is_differenced = not callable(given.jac)
        if callable(given.jac):
            self.jac = UserCall(as_the_user_runs(given.jac), args, layout).shortest()
        elif str(given.jac) in ("None", "False", "2-point", "3-point", "cs"):
            shape = self.lower.size, x.size
            self.differences = DifferencedJacobian(
                self.values, box, shape, self.precision, given, name, differencing
            )
        else:
            raise TypeError(
                f"The 'jac' of {name} must be a callable, '2-point', '3-point' or 'cs'."
            )

    def _read(self, returned: Any) -> Array:
        if isinstance(returned, float):
            return np.array([returned])
        if type(returned) is np.ndarray and returned.dtype is DOUBLE:
            return returned.flatten()
        return numeric_array(f"{self.name[1:-1]}'s value", returned).reshape(-1).copy()

    def values(self, x: Array) -> Array:
        values = self.first[1] if x is self.first[0] else self._read(self.call(x.copy()))
        if values.size != self.lower.size:
            raise ValueError(
                f"{self.name} must always return as many entries as at `x0`, {self.lower.size}, "
                f"but returned {values.size}."
            )
        if values.dtype.kind == "c" and x.dtype.kind != "c":
            raise ValueError(f"{self.name} must return real numbers.")
        return values

    def jacobian(self, x: Array, values: Array) -> Jacobian:
        if self.differences is not None:
            return self.differences.at(x, values)
        assert self.jac is not None
        J, shape = _matrix(self.jac(x.copy()), self.name_of_jac), (values.size, x.size)
        is_shaped = J.shape in (shape, (values.size, *self.layout.shape))
        if not (is_shaped or (1 in shape and math.prod(J.shape) == values.size * x.size)):
            raise ValueError(
                f"The 'jac' of {self.name} must return a row for each entry and a column for each "
                f"variable, in shape {shape}, but returned shape {J.shape}."
            )
        return J.reshape(shape)

    def forget(self) -> bool:
        return self.differences is not None and self.differences.forget()

    def assume(self, noise: Array) -> None:
        if self.differences is not None:
            self.differences.assume(noise)
