"""The checked problem that the front door hands on."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from .arrays import cast, copy, detached, is_foreign, namespace, reshape
from .separable import ZERO, Separable
from .smooth import Point, Smooth
from .term import Indicator, InexactProx, Term
from .vectors import Array


class Origin(NamedTuple):
    """A change of variables: the user's x is the solver's plus `shift`, within their `box`."""

    shift: Array
    box: Separable

    def place(self, z: Array) -> Array:
        """Return x, with exact bounds."""
        shift, box = self
        if not box.has_box:
            return z + shift
        if z.dtype.kind == "c":  # a complex step
            return self.place(z.real) + 1j * z.imag
        x = np.where(z >= box.upper - shift, box.upper, z + shift)
        return box.clip(np.where(z <= box.lower - shift, box.lower, x))


class Layout(NamedTuple):
    """The user's shape and type of x. Inside, x is flat and complex entries are pairs of reals."""

    shape: tuple[int, ...]
    is_complex: bool = False
    native: Any = None  # a real array whose library, type and device x keeps; else float64 NumPy
    origin: Origin | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_flat(self) -> bool:
        """Whether the user's x is the solver's own."""
        return len(self.shape) == 1 and not self.is_complex and self.native is self.origin is None

    def place(self, x: Array) -> Array:
        """Return a point, and not a direction, as the user sees it. They may share memory."""
        return self.unpack(x if self.origin is None else self.origin.place(x))

    def unpack(self, x: Array) -> Array:
        """Return the flat vector as the user sees it. They may share memory."""
        if self.is_complex:
            xp = namespace(x)
            dtype = xp.result_type(x.dtype, xp.complex64)
            x = x.view(dtype) if xp is np else cast(x[::2], dtype) + 1j * cast(x[1::2], dtype)
        return x if x.shape == self.shape else reshape(x, self.shape)

    def pack(self, array: Array, is_ours: bool = False) -> Array:
        """Return the array as a flat real vector: a copy, unless no one else holds it."""
        xp, real = (np, float) if self.native is None else (namespace(array), self.native.dtype)
        if xp is np:
            dtype = np.result_type(real, np.complex64) if self.is_complex else real
            flat = (np.asarray if is_ours else np.array)(array, dtype, order="C").reshape(-1)
            return flat.view(real) if self.is_complex else flat
        if self.is_complex:
            array = cast(array, xp.result_type(real, xp.complex64))
            array, is_ours = xp.stack([xp.real(array), xp.imag(array)], axis=-1), True
        return cast(reshape(array if is_ours else copy(array), (-1,)), real)

    def read(self, name: str, returned: Any) -> Array:
        """Return what a function of the user's has returned as an array of x's library."""
        if self.native is None or type(self.native) is np.ndarray:
            return np.asarray(returned)
        if not (is_foreign(returned) and namespace(returned) is namespace(self.native)):
            raise TypeError(
                f"With `native`, `{name}` must return an array of the same library as `x0`, not "
                f"{type(returned).__name__}."
            )
        return detached(returned)


class Constraints(Protocol):
    """What the driver asks of general constraints. Each iterate carries its multipliers."""

    is_linear: bool
    is_differenced: bool

    def jacobian(self, point: Point) -> Any: ...

    def is_feasible(self, point: Point) -> bool: ...

    def pull(self, point: Point) -> Array:
        """Return what the multipliers add to the gradient."""

    def slack_value(self, point: Point) -> float:
        """Return what the distances between the constraints and their ends are worth."""


class Problem(NamedTuple):
    """Minimise smooth + term from `start`, which lies in the domain of the term."""

    smooth: Smooth
    term: Term
    start: Point
    layout: Layout
    box: Separable = ZERO  # the user's `bounds`, outside which nothing of theirs is called
    rows: Constraints | None = None

    @property
    def size(self) -> int:
        return self.start.x.shape[0]

    def objective(self, point: Point) -> float:
        value, h = self.smooth.value(point), self.term
        if isinstance(h, Indicator):
            return value
        if point.term_value is None or point.term_value[0] is not h:
            point.term_value = h, h.value(point.x)
        return value + point.term_value[1]

    def feasible_objective(self, point: Point) -> float:
        """Return the objective, or inf at a point that violates the constraints."""
        is_feasible = self.rows is None or self.rows.is_feasible(point)
        return self.objective(point) if is_feasible else math.inf

    def projected_gradient(self, point: Point, g: Array, step: float) -> Array:
        """Return the vector whose norm `gtol` limits. A plane below the term spares its prox."""
        if point.plane is not None and isinstance(self.term, InexactProx):
            return g + point.plane.slope
        return self.term.projected_gradient(point.x, g, step)

    def residual(self, point: Point, step: float) -> Array:
        g = self.gradient(point)
        return g + point.plane.slope if point.plane else self.term.residual(point.x, g, step)

    def gradient(self, point: Point) -> Array:
        """Return that of f, or under constraints that of the Lagrangian."""
        g = self.smooth.gradient(point)
        return g if self.rows is None else g + self.rows.pull(point)
