"""The subspace step of an active-set method: H_FF d = -slope_F on one face of the term.

It is solved by a factor or by conjugate gradients (Nocedal and Wright, sections 16.5 and 16.7).
"""

import math
from collections.abc import Iterator

import numpy as np

from .._core.arrays import some
from .._core.term import Face
from .._core.vectors import FLAT, Array, Product, inner, largest
from .._matrices.conjugate_gradients import conjugate_gradients
from .._matrices.hessian import Hessian, damped_factor
from .._matrices.local import CALL_COST

MAX_CG_STEPS = 200
MOST_ACTIVATIONS, MOST_PATIENT_ACTIVATIONS = 100, 1000  # in one walk
MOST_SPARSE_ACTIVATIONS = 8  # a solve costs far less than a dense factor, but not than a banded one
BOLD_SHARE = 0.1  # of its promise, that a projected step must gain to be preferred to a walk
RESTRAINT = 2e-3  # most of a step lies in the flat directions, where the slope is small
CURVED_ACCURACY = 1e-2  # a model of a norm is not worth solving more closely
ACTIVATION_COST = 25 * CALL_COST
MAX_MULTIPLIERS = 30
RADIAL_SHARES = 1e-3, 0.03, 1.0  # of a norm's stiffness, where Newton's own step has failed
ON_SPHERE = 1e-10  # relative; the prox does the rest


def newton_step(H: Hessian, face: Face, x: Array, goal: float, is_patient: bool) -> Iterator[Array]:
    """Yield candidates for the free variables, now at `x`, from bold to cautious."""
    is_direct = H.can_factor(face.free, face.norms)
    if face.radius is not None:
        if is_direct:
            yield _within_ball(H, face, x)
        return
    if not is_direct:
        yield from _shortened(face, x, _truncated_newton(H, face, x, goal), trials=30)
        return
    solve = damped_factor(H, face.free, face.norms)
    if solve is None:
        return
    solve = _tangential(solve, face.normal)
    d = solve(-face.slope)
    is_blocked = np.where(d > 0, x >= face.upper, x <= face.lower)
    if np.count_nonzero(is_blocked) * ACTIVATION_COST > H.factor_cost(x.size) + 2 * ACTIVATION_COST:
        # They would not get off their faces. One more factor is cheaper than activating each.
        kept = (~is_blocked).nonzero()[0]
        ends = newton_step(H, face.part(kept), x[kept], goal, is_patient) if kept.size else ()
        for values in ends:
            end = x.copy()
            end[kept] = values
            yield end
        return
    yield from _towards(H, face, x, solve, d, is_patient)
    # A norm is straight along its own radius, where H may be too. All of its stiffness there gives
    # the parabola above it of iteratively reweighted least squares, whose step must descend.
    if (norms := face.norms) is not None and some(norms.u):
        for share in RADIAL_SHARES:
            if solve := damped_factor(H, face.free, norms._replace(u=norms.u * (1 - share) ** 0.5)):
                yield from _shortened(face, x, solve(-face.slope), trials=2)


def _towards(
    H: Hessian, face: Face, x: Array, solve: Product, d: Array, is_patient: bool
) -> Iterator[Array]:
    """Yield Newton's step d as projected, if it crosses many faces; then as a walk along them."""
    crossings = np.count_nonzero((x + d < face.lower) | (x + d > face.upper))
    most = MOST_PATIENT_ACTIVATIONS if is_patient else MOST_ACTIVATIONS
    most = MOST_SPARSE_ACTIVATIONS if H.has_short_rows else most
    if face.normal is None and crossings > min(most, MOST_ACTIVATIONS, max(x.size, 30)) / 4:
        dot, slope = H.restricted(face.free), inner(face.slope, d)
        for k, trial in enumerate(_shortened(face, x, d, trials=3)):
            trial = trial if face.retract is None else face.retract(trial)
            move = trial - x
            if inner(move, face.slope + dot(move) / 2) < BOLD_SHARE * slope / 2**k:
                yield trial
        if face.norms is None and not (H.has_short_rows or is_patient):
            # Flat directions throw the step against bounds that would only be left again.
            solve = damped_factor(H, face.free, least=_restraint(H, face, x, d)) or solve
            d = solve(-face.slope)
    end = _walk(solve, face, x, d, most) if crossings else x + d
    yield end
    is_curved = face.norms is not None or (face.normal is None and face.retract is not None)
    if is_curved:  # the term is not quadratic along the way
        yield from _shortened(face, x, (end - x) / 2, trials=12 if face.norms is None else 6)


def _restraint(H: Hessian, face: Face, x: Array, d: Array) -> float:
    """Return a share of the damping at which no step could be longer than d, as clipped."""
    diagonal, move = H.diagonal[face.free], np.clip(x + d, face.lower, face.upper) - x
    length2 = inner(move, move * diagonal) or math.inf
    return RESTRAINT * math.sqrt(inner(face.slope, face.slope / diagonal) / length2)


def _shortened(face: Face, x: Array, d: Array, trials: int) -> Iterator[Array]:
    alpha = 1.0
    for _ in range(trials):
        yield np.minimum(np.maximum(x + alpha * d, face.lower), face.upper)
        alpha *= 0.5 if alpha > 0.1 else 0.2


def _tangential(solve: Product, normal: Array | None) -> Product:
    """Return the solver for moves that are orthogonal to the normal."""
    if normal is None:
        return solve
    away = solve(normal)
    away /= normal.dot(away)

    def along(v: Array) -> Array:
        d = solve(v - normal * away.dot(v))
        return d - away * normal.dot(d)  # what rounding has left

    return along


def _truncated_newton(H: Hessian, face: Face, x: Array, goal: float) -> Array:
    dot, diagonal, norms = H.restricted(face.free), H.preconditioner[face.free], face.norms
    if norms is not None:
        diagonal = diagonal + norms.stiffness * (1 - norms.u**2)
        goal = max(goal, CURVED_ACCURACY * largest(face.slope * diagonal**-0.5))
    inverse, metric = 1 / diagonal, 1 / H.diagonal[face.free]
    precondition = _tangential(lambda r: inverse * r, face.normal)
    has_ends = some(np.isfinite(face.lower)) or some(np.isfinite(face.upper))
    product = dot if norms is None else lambda p: dot(p) + norms.dot(p)
    d, rz = np.zeros(x.size), (first_rz := inner(face.slope, precondition(face.slope)))
    for k, step in enumerate(conjugate_gradients(product, -face.slope, precondition), 1):
        if not step.curvature > FLAT * rz:  # only a bound can end this direction
            return d + step.p / FLAT
        d, rz, r = step.x, step.rz, step.r if face.normal is None else step.z * diagonal
        if largest(r**2 * metric) <= goal**2 or k == MAX_CG_STEPS:
            break
        if has_ends and k % 5 == 0 and rz < 0.1 * first_rz:
            # Accuracy is wasted on a face that the step is about to leave.
            outside = x + d - np.clip(x + d, face.lower, face.upper)
            if outside.dot(outside * diagonal) > 10 * rz:
                break
    return d


def _walk(solve: Product, face: Face, x: Array, d: Array, most: int) -> Array:
    """Follow the Newton step; activate each variable that meets a bound, and turn.

    Activating a variable changes the inverse Hessian by rank one, so the factor serves throughout.
    The objective falls all the way.
    """
    x, axis = x.copy(), np.zeros(x.size)
    updates = np.empty((min(most, x.size), x.size))
    moving = np.ones(x.size)
    for count, update in enumerate(updates):
        ends = np.where(d > 0, face.upper, face.lower)
        reach = np.abs((ends - x) / d)
        reach[d == 0] = np.inf
        i = reach.argmin()
        share = reach.item(i)
        if share >= 1:
            x += d
            break
        x += share * d
        x[i], moving[i], axis[i] = ends[i], 0, 1
        column = solve(axis) - updates[:count, i] @ updates[:count]
        axis[i], pivot = 0, column.item(i)
        if not pivot > 0:
            break
        np.multiply(column, pivot**-0.5, out=update)
        d = (d - d.item(i) / pivot * column) * moving
        d *= 1 - share
    return np.minimum(np.maximum(x, face.lower), face.upper)


def _within_ball(H: Hessian, face: Face, x: Array) -> Array:
    """Return the minimiser in the ball, by Moré and Sorensen's search for its multiplier."""
    assert face.radius is not None
    end = x
    multiplier = max(-face.slope.dot(x) / x.dot(x), 0.0) if x.dot(x) >= face.radius**2 / 2 else 0.0
    for _ in range(MAX_MULTIPLIERS):
        solve = damped_factor(H.plus_diagonal(multiplier), face.free)
        if solve is None:
            break
        end = x - solve(face.slope + multiplier * x)
        norm = math.sqrt(end.dot(end))
        is_inside = norm < face.radius and not multiplier
        if is_inside or abs(norm - face.radius) <= ON_SPHERE * face.radius:
            return end * (face.radius / norm) if multiplier else end
        change = (norm / face.radius - 1) * norm * norm / end.dot(solve(end))
        multiplier = max(multiplier + change, 0.0)
    return end
