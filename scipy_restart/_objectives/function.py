"""The user's own function as an oracle."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._core.arrays import DOUBLE, copy, detached, eps, is_complex, is_foreign, reshape
from .._core.checks import as_the_user_runs, precision_of
from .._core.outcome import Halt, Outcome
from .._core.problem import Layout
from .._core.separable import Separable
from .._core.smooth import Point, Smooth
from .._core.vectors import Array, Product, coincide
from .new_ground import NewGround

SINGLE_BITS = 24
ROUND_BITS = 18  # a value of fewer bits may be exact, as at a start of small integers
WITNESSES = 4  # values that must all fit a float32; a double does so once in 5e8 times


@dataclass(frozen=True)
class UserCall:
    """`fun` on a flat vector that it may keep or change. Can be sent to worker processes."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    layout: Layout

    def __call__(self, x: Array) -> Any:
        return self.fun(self.layout.place(x), *self.args)

    def shortest(self) -> Callable[[Array], Any]:
        """Return `fun` itself where this would only pass x on."""
        return self.fun if self.layout.is_flat and not self.args else self


class UserFunction(Smooth):
    """Keeps calls inside the bounds and the budget, and checks what they return."""

    def __init__(self, call: UserCall, box: Separable, maxfun: float) -> None:
        super().__init__(maxfun)
        self.call, self.invoke = call, call.shortest()
        self.copy: Product = np.ndarray.copy if call.layout.native is None else copy
        self.box, self.lower, self.upper = box, box.lower, box.upper
        self.latest: Point | None = None
        self.ground: NewGround | None = NewGround()
        self.first_values: list[float] | None = []  # their mantissas; None once judged

    def call_through(self, detour: Callable[..., Any]) -> None:
        """Have `detour(call, parts, x)` make each call."""
        self.invoke = partial(detour, self.invoke, "f")

    def recount(self, asked: int, made: int, parts: str) -> None:
        """Count the calls that a detour is about to make, in place of those that were asked for."""
        self.more_values -= asked * ("f" in parts)
        if "f" in parts and self.nfev + self.more_values + made + self.reserve > max(
            self.maxfun, 1 + self.reserve
        ):
            raise Halt(Outcome.MAXFUN)
        self.more_values += made * ("f" in parts)
        self.more_gradients += (made - asked) * ("g" in parts)

    def near(self, x: Array) -> Point:
        return Point(self.box.clip(x))

    def extrapolate(self, new: Point, old: Point, beta: float, move: Array) -> Point:
        point = super().extrapolate(new, old, beta, move)
        return self.near(point.x) if self.box.has_box else point

    def value(self, point: Point) -> float:
        if point.f is None:
            if self.latest is not None and coincide(self.latest.x, point.x):
                point.share(self.latest)
            elif self.region.excludes(point.x):
                point.f, point.g = math.inf, point.x * math.nan
                return point.f
            else:
                self.spend(1)
                self.latest = None  # vectors may be long
                self.evaluate(point)
                if not self._is_believed(point):
                    point.f, point.g, self.has_doubted = math.inf, point.x * math.nan, True
                elif self.witness is not None:
                    self.witness(point)
            self.latest = point
        assert point.f is not None
        return point.f

    def _is_believed(self, point: Point) -> bool:
        ground, value = self.ground, point.f
        assert value is not None
        is_new = ground is not None and value < ground.lowest and self.region.is_enforced
        return not (ground and is_new) or ground.bears_out(self, point, value)

    def shown_value(self, point: Point) -> float:
        kept, self.ground = (self.latest, self.ground), None
        value = super().shown_value(point)
        self.latest, self.ground = kept
        return value

    def evaluate(self, point: Point) -> None:
        point.f = self.read_value(self.invoke(self.copy(point.x)))

    def read_value(self, returned: Any) -> float:
        if isinstance(returned, float) and self.first_values is None:
            return float(returned)
        value = self.read_scalar(returned)
        if abs(value.imag) > 1e-8 * abs(value.real):
            raise ValueError(f"`fun` must return a real number, not {value}.")
        return value.real

    def read_scalar(self, returned: Any) -> complex:
        try:
            if self.call.layout.native is not None and is_foreign(returned):
                array, value = None, complex(reshape(detached(returned), ()))
            else:
                array = np.asarray(returned)
                value = complex(array.item())
        except (TypeError, ValueError, RuntimeError):
            hint = " If it also returns the gradient, pass jac=True." * isinstance(returned, tuple)
            raise ValueError(
                f"The user-provided objective function `fun` must return a scalar value.{hint}"
            ) from None
        self.precision = max(self.precision, precision_of(array))
        if self.first_values is not None:
            self._look_for_float32(value.real)
        return value

    def _look_for_float32(self, value: float) -> None:
        """Notice single precision behind a double, as `float(loss)` hides it."""
        assert self.first_values is not None
        mantissa = math.frexp(value)[0]
        self.first_values.append(mantissa)
        if (mantissa * 2**SINGLE_BITS) % 1:
            self.first_values = None
        elif len(self.first_values) >= WITNESSES:
            if any((m * 2**ROUND_BITS) % 1 for m in self.first_values):
                self.precision = max(self.precision, 2.0 ** (1 - SINGLE_BITS))
            self.first_values = None


class FunctionWithGradient(UserFunction):
    """`jac` is a callable, or True if `fun` returns the value and the gradient."""

    def __init__(self, call: UserCall, jac: Any, box: Separable, maxfun: float) -> None:
        super().__init__(call, box, maxfun)
        self.jac = replace(call, fun=as_the_user_runs(jac)) if callable(jac) else None
        self.invoke_jac = self.jac and self.jac.shortest()
        self.flat_shape = call.layout.is_flat and call.layout.shape

    def call_through(self, detour: Callable[..., Any]) -> None:
        self.invoke = partial(detour, self.invoke, "f" if self.jac else "fg")
        self.invoke_jac = self.invoke_jac and partial(detour, self.invoke_jac, "g")

    def evaluate(self, point: Point) -> None:
        if self.jac is not None:
            point.f = self.read_value(self.invoke(self.copy(point.x)))
            return
        returned = self.invoke(self.copy(point.x))
        try:
            value, g = returned[0], returned[1]
        except (TypeError, LookupError):
            raise ValueError(
                "With jac=True, `fun` must return a pair: the value and the gradient."
            ) from None
        point.f, point.g = self.read_value(value), self._read_gradient(g)

    def gradient(self, point: Point) -> Array:
        if point.g is not None:
            return point.g
        if point.f is None:
            self.value(point)
        if point.g is None and self.invoke_jac is not None:
            point.g = self._read_gradient(self.invoke_jac(self.copy(point.x)))
        if point.g is None:  # it was dropped, to save memory
            self.spend(1)
            self.evaluate(point)
        assert point.g is not None
        return point.g

    def _read_gradient(self, returned: Any) -> Array:
        self.njev += 1
        is_array = type(returned) is np.ndarray
        if is_array and returned.shape == self.flat_shape and returned.dtype is DOUBLE:
            return returned.copy()
        layout = self.call.layout
        g = layout.read("jac", returned)
        is_flat = math.prod(g.shape) == max(g.shape, default=1) == layout.size
        if g.shape != layout.shape and not is_flat:
            raise ValueError(
                f"`jac` must return one entry for each variable, in shape {layout.shape}, but "
                f"returned shape {g.shape}."
            )
        if is_foreign(g) or g.dtype != float:
            if not is_foreign(g) and (returned is None or g.dtype.kind not in "biufcO"):
                raise ValueError(f"`jac` must return numbers, not {returned!r}.")
            if is_complex(g) and not layout.is_complex:
                raise ValueError("`jac` returned complex numbers for a real x. Make `x0` complex.")
            self.precision = max(self.precision, eps(g) if is_foreign(g) else precision_of(g))
        return layout.pack(g)
