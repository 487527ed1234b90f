"""The Newton decrement, measured in every free direction by the method of conjugate directions."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from .._core.problem import Evidence, Secants
from .._core.smooth import Point, Smooth
from .._core.term import Orthant
from .._core.vectors import CLEAR, EPS, FLAT, Array, Pair, largest
from .._driver.schedule import FEW
from .neighbourhood import BAND, Neighbourhood, Probe, Stakes

LONGEST_REUSED = 1e6  # times the limit: curvature changes by a few percent over such a step
OWN_SHARE = 0.05  # of a probe's curvature, that must be its own and not earlier probes'
OWN_SHARE_OF_STEP = 0.3  # the same for the run's steps, whose curvature is some way off
MAX_TURNS = 6  # each makes a direction conjugate to at least two more digits
UNRESOLVED = 1e-8  # the share that is assumed where bounds prevent a turn
NONLINEAR = 0.3  # of the curvature: how far values may stray from the gradients' parabola
LEVEL = 0.1  # of a probe's first slope: with less at its end, it has levelled off
HOPELESS = 1e-4  # of the objective: with so much left among kinks, more probes tell nothing
EVEN_DIAGONAL = 1e4  # its spread, up to which steps are shortest in the user's own units
FROZEN = 1e-9  # shortens a flat direction's row, so that steps do not wander along it


class ConjugateDirections:
    """A Gram-Schmidt process in the Hessian's inner product, which only probes can evaluate.

    A nearly flat direction is the small difference of stiff ones, and their errors would hide
    it. So it is probed again on its own, at its own length, until its curvature stands out.
    """

    def __init__(self, near: Neighbourhood, count: int) -> None:
        n = near.point.x.size
        self.near = near
        self.probes: list[Probe] = []
        self.mixing = np.zeros((count, count))  # of the probes, that gives the rows below
        self.rows = np.zeros((count, n))  # conjugate, and of curvature 1
        self.slopes = np.zeros(count)
        self.spare_rows: list[Array] = []  # directions that later ones are not turned against
        self.flat_rows: list[Array] = []
        self.step = np.zeros(n)
        self.left = 0.0
        self.misfits = 0  # probes over which f was no parabola

    def add(self, direction: Array, own: int | None = None, turnable: int = 0) -> None:
        """Measure one more direction, of curvature about 1.

        If it moves the variable `own` off a bound, only the first `turnable` rows are sure to
        leave it room.
        """
        near, k = self.near, len(self.probes)
        length = math.sqrt(BAND * near.target)
        for turn in range(MAX_TURNS):
            probe = near.probe(direction, length) if 0 < largest(direction) < math.inf else None
            if probe is None or not np.isfinite(cross := self._cross(probe)).all():
                self.left = math.inf
                return
            shared, curvature = float(cross.dot(cross)), probe.curvature
            rest, direction = curvature - shared, probe.move - cross @ self.rows[:k]
            if probe.is_flat and shared < near.target / BAND:
                break
            if rest > OWN_SHARE * curvature > 0 or shared <= OWN_SHARE * abs(curvature):
                break
            if turn and rest < -OWN_SHARE * curvature < 0:
                # No parabola does this once it has been turned: f is not one at this length.
                self._count(self._extrapolated(probe), 0 * cross, own, is_spare=True)
                return
            if not direction.any() or turn == MAX_TURNS - 1:
                break
            length = math.sqrt(BAND * near.target / max(abs(rest), UNRESOLVED * shared))
            if own is not None and max(near.room(direction), near.room(-direction)) < 1:
                if turn or cross[:turnable].dot(cross[:turnable]) < shared / 2:
                    break
                direction, length = probe.move - cross[:turnable] @ self.rows[:turnable], 1.0
        assert probe is not None
        self._count(self._extrapolated(probe), cross, own)

    def reuse(self, pairs: Iterable[Pair], directions: Array, free: Array) -> Array:
        """Count the run's last steps as probes, if of that size; return what they miss."""
        near = self.near
        for move, change in pairs:
            curvature, slope = float(move.dot(change)), float(near.orthant.slope.dot(move))
            is_local = 0 < curvature <= LONGEST_REUSED * near.limit and not move[~free].any()
            if not is_local or len(self.probes) == len(directions):
                break
            probe = Probe(move, slope, curvature, slope + curvature / 2, change, near.point)
            cross = self._cross(probe)
            is_new = cross.dot(cross) < (1 - OWN_SHARE_OF_STEP) * curvature
            if is_new and curvature >= near.least_curvature(move, probe):
                near.note(probe)
                self._count(probe, cross, None)
        if not self.probes:
            return directions
        seen = directions @ np.array([probe.change for probe in self.probes]).T
        return np.linalg.qr(seen, mode="complete")[0][:, len(self.probes) :].T @ directions

    def without_flat_parts(self, moves: Array) -> Array:
        """Return the shortest moves that have the same effect on f."""
        diagonal = self.near.diagonal
        is_known = diagonal > 0
        if not (self.flat_rows and is_known.any()):
            return moves
        weights = np.sqrt(np.maximum(diagonal, diagonal[is_known].min()))
        if weights.max() ** 2 <= EVEN_DIAGONAL * weights.min() ** 2:
            weights = np.ones(diagonal.size)
        flat = np.linalg.qr((np.array(self.flat_rows) * weights).T)[0]
        return moves - (moves * weights) @ flat @ flat.T / weights

    def _extrapolated(self, probe: Probe) -> Probe:
        """Values take a third derivative for a slope. Where that matters, Richardson removes it."""
        near, move = self.near, probe.move
        if probe.change is not None or probe.slope**2 < near.limit * abs(probe.curvature) / BAND:
            return probe
        if (short := near.measure(move / 4)) is None or not short.move.any():
            return probe
        share = float(short.move.dot(move) / move.dot(move))
        slope = (short.slope / share - share**2 * probe.slope) / (1 - share**2)
        return probe._replace(slope=slope) if abs(slope) < abs(probe.slope) / 2 else probe

    def _count(self, probe: Probe, cross: Array, own: int | None, is_spare: bool = False) -> None:
        """Add the gain along the part of the probe that is conjugate to all earlier ones."""
        near, k = self.near, len(self.probes)
        shared = float(cross.dot(cross))
        rest, move = probe.curvature - shared, probe.move - cross @ self.rows[:k]
        slope = probe.slope - float(cross.dot(self.slopes[:k]))
        rounding, noise = near.rounding(probe.move), near.f.noise(near.f.value(near.point))
        # Negative curvature shows in the values, which the run keeps the lowest of.
        curvature = max(abs(rest), UNRESOLVED * shared, 1e-300)
        is_flat = probe.is_flat or curvature < rounding
        if probe.is_flat:
            curvature = max(curvature, noise, near.target / BAND**3)
        # What is left of the stiff directions in a flat one lends it some of their slope.
        error = math.sqrt(shared * self.slopes.dot(self.slopes)) if is_flat else 0.0
        if probe.change is None or is_flat:
            slope = math.copysign(max(abs(slope) - rounding - error, 0), slope)
        is_parabola, fall = not is_spare, probe.slope - slope + shared / 2 - probe.rise
        is_level = abs(slope + rest) < LEVEL * -slope and abs(fall) < 2 * LEVEL * -slope
        is_borrowed = False
        if probe.change is not None and is_level and -slope > CLEAR * noise:
            # On a tail such as exp(-x) the slope died out early, and the values tell what is left.
            curvature, is_parabola = slope**2 / (2 * max(fall, noise)), False
        elif probe.change is not None:  # values that contradict the gradients: a kink, or an error
            discord = abs(probe.rise - probe.slope - probe.curvature / 2) - rounding - 2 * noise
            agrees = discord <= NONLINEAR / 3 * abs(probe.curvature)
            # A parabola that could not be made conjugate has the curvature of stiffer directions.
            is_parabola, is_borrowed = is_parabola and agrees, is_spare and agrees
            discord = max(discord - NONLINEAR * abs(probe.curvature), 0)
            self.left += np.square(discord) / (2 * max(curvature, abs(probe.curvature)))

        self.misfits += not is_parabola
        multiple, is_blocked = abs(slope) / curvature, False
        if own is not None:
            room = near.room(-math.copysign(1, slope) * move * (np.arange(move.size) == own))
            is_blocked, multiple = room < multiple, min(room, multiple)
        gain = multiple * (abs(slope) - multiple * curvature / 2)
        self.left += max(gain, abs(slope)) if is_borrowed else gain
        length = math.sqrt(curvature)
        if is_flat and gain < near.target / BAND**2:
            self.flat_rows.append(move / length)
            return
        if not is_parabola and multiple > 1:  # the trust region then ends with the probe
            multiple, length = 1.0, length * multiple
        self.step -= math.copysign(multiple, slope) * move
        is_own = rest > OWN_SHARE * abs(probe.curvature) and not probe.is_flat
        if is_spare or is_blocked or not is_own or (is_level and not is_parabola):
            self.spare_rows.append(move / length)
            return
        self.mixing[k, :k], self.mixing[k, k] = -cross @ self.mixing[:k, :k], 1
        self.mixing[k] /= length
        self.rows[k], self.slopes[k] = move / length, slope / length
        self.probes.append(probe)

    def _cross(self, probe: Probe) -> Array:
        """Return the Hessian's inner products of the probe with the rows."""
        k = len(self.probes)
        if probe.change is not None:
            return self.rows[:k] @ probe.change
        return self.mixing[:k, :k] @ np.array([self._mixed(probe, p) for p in self.probes])

    def _mixed(self, a: Probe, b: Probe) -> float:
        """Return a'Hb from the value at one more point."""
        share = min(self.near.room(a.move + b.move), 1.0)
        rise = self.near.rise(share * (a.move + b.move))[0]
        if share == 1:
            return rise - a.rise - b.rise
        own = (a.curvature + b.curvature) / 2
        return (rise / share - a.slope - b.slope) / share - own if share else 0.0


def newton_decrement(
    near: Neighbourhood,
    residual: Array,
    scale: Array,
    model: Secants | None,
    flat_share: float = FROZEN,
) -> Evidence:
    """Measure it on the free variables, and on the active ones that are barely so."""
    x, (slope, lower, upper) = near.point.x, near.orthant
    room, reach = np.minimum(x - lower, upper - x), math.sqrt(BAND * near.target) * scale
    is_roomy = room > reach
    directions = None if model is None else model.factor(is_roomy)
    if directions is None or not (np.isfinite(directions).all() and directions.any(axis=1).all()):
        directions, model = (np.flatnonzero(is_roomy)[:, None] == np.arange(x.size)) * scale, None
    found = ConjugateDirections(near, x.size)
    if model is not None and not near.f.differenced:
        directions = found.reuse(model.recent, directions, is_roomy)
    for direction in directions:
        found.add(direction)
        if found.left == math.inf or (found.misfits > FEW and found.left > near.size * HOPELESS):
            return Evidence(math.inf)

    # A multiplier holds its variable only if no move as small as a probe could overturn it.
    turnable, is_bound = len(found.probes), ~is_roomy & (lower < upper)
    diagonal = np.maximum(near.diagonal * (turnable + 1), scale**-2.0)
    is_loose = (room > 0) | (residual != 0) | (slope**2 <= BAND * near.target * diagonal)
    others = np.flatnonzero(is_bound & is_loose)
    for i in others[np.argsort(residual[others] == 0, kind="stable")]:
        found.add(scale * (np.arange(x.size) == i), i, turnable)
    if near.f.differenced:  # a one-sided difference can leap over a narrow dip beside the bound
        for i in np.flatnonzero(is_bound & ~is_loose):
            near.notice(near.rise(BAND * near.limit / slope[i] * (np.arange(x.size) == i))[1])
    moves = np.array([found.step, *found.rows[: len(found.probes)], *found.spare_rows])
    moves = found.without_flat_parts(moves) if flat_share < 1 else moves
    factor = np.concatenate([moves[1:], flat_share * np.reshape(found.flat_rows, (-1, x.size))])
    is_definite = not (found.misfits or found.spare_rows or found.flat_rows)
    return Evidence(found.left, near.diagonal**-0.5, moves[0], None, factor, is_definite)


def measure_hessian(
    f: Smooth, point: Point, scale: Array, stakes: Stakes, model: Secants | None = None
) -> Evidence:
    """Measure f alone, in all directions. It is tilted to be level, as the term will make it.

    The term may pull along a flat direction of f, so those are given no curvature at all.
    """
    level = np.zeros(point.x.size)
    near = Neighbourhood(f, point, Orthant(level, f.lower, f.upper), 0.0, stakes)
    found = newton_decrement(near, level, scale, model, flat_share=1 / EPS)
    if found.factor is None or len(found.factor) < level.size:
        return Evidence(math.inf)
    return with_least_curvature(found._replace(scale=scale), FLAT)


def with_least_curvature(evidence: Evidence, least: float) -> Evidence:
    """Raise the eigenvalues of the measured and scaled Hessian to at least this."""
    assert evidence.factor is not None and evidence.scale is not None
    try:
        _, roots, directions = np.linalg.svd(np.linalg.inv((evidence.factor / evidence.scale).T))
    except np.linalg.LinAlgError:
        return Evidence(math.inf)
    lengths = np.maximum(roots, math.sqrt(least))[:, None]
    return evidence._replace(factor=directions / lengths * evidence.scale)
