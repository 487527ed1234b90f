"""Measure the decrease that is left in every free direction, one conjugate probe after another."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from .._core.problem import Evidence, Secants
from .._core.smooth import Point, Smooth
from .._core.term import Orthant
from .._core.vectors import CLEAR, Array, largest
from .equilibration import LOCAL
from .line import BAND, Probe, Surroundings

FEW = 20  # free variables; up to here, a probe in each direction costs no more than a bound would
LONGEST_REUSED = 1e6  # times the limit: curvature changes by a few percent over such a step
REUSED_SHARE = 0.3  # the same as below, for steps, whose curvature is some way off
RESOLVED = 0.05  # the share of a probe's curvature that must be its own, not earlier probes'
MAX_TURNS = 6  # each makes a direction conjugate to at least two more digits
UNRESOLVED = 1e-8  # the share that is assumed where bounds prevent a turn
MAX_MIXES = 4
NONLINEAR = 0.3  # of the curvature: how far values may stray from the gradients' parabola
SHRINKAGE = 1e-6  # of a flat direction with nothing to gain, so that steps do not wander along it


class Survey:
    """A Gram-Schmidt process in the Hessian's inner product, which only probes can evaluate.

    A nearly flat direction is the small difference of stiff ones, and their errors would hide
    it. So it is probed again on its own, at its own length, until its curvature stands out.
    """

    def __init__(self, near: Surroundings) -> None:
        n = near.point.x.size
        self.near = near
        self.probes: list[Probe] = []
        self.mixing = np.zeros((n, n))  # of the probes, that gives the rows below
        self.rows = np.zeros((n, n))  # conjugate, and of energy 1
        self.slopes = np.zeros(n)
        self.spare_rows: list[Array] = []  # directions that later ones are not turned against
        self.flat_moves: list[Array] = []
        self.step = np.zeros(n)
        self.left = 0.0

    def add(self, direction: Array, own: int | None = None, turnable: int = 0) -> None:
        """Measure one more direction, of energy about 1.

        If it moves the variable `own` off a bound, only the first `turnable` rows are sure to
        leave it room.
        """
        near, k = self.near, len(self.probes)
        length = math.sqrt(BAND * near.curvature)
        if not 0 < largest(direction) < math.inf:
            self.left = math.inf
            return
        for turn in range(MAX_TURNS):
            probe = near.probe(direction, length)
            if probe is None or not np.isfinite(cross := self._cross(probe)).all():
                self.left = math.inf
                return
            shared = float(cross.dot(cross))
            rest, direction = probe.curvature - shared, probe.move - cross @ self.rows[:k]
            if probe.is_flat and shared < near.curvature / BAND:
                break
            if rest > RESOLVED * probe.curvature > 0 or shared <= RESOLVED * abs(probe.curvature):
                break
            if turn and rest < -RESOLVED * probe.curvature < 0:
                # No parabola does this once it has been turned: f is not one at this length.
                self._count(probe, 0 * cross, own, is_spare=True)
                return
            if not direction.any() or turn == MAX_TURNS - 1:
                break
            length = math.sqrt(BAND * near.curvature / max(abs(rest), UNRESOLVED * shared))
            if own is not None and max(near.room(direction), near.room(-direction)) < 1:
                if turn or cross[:turnable].dot(cross[:turnable]) < shared / 2:
                    break
                direction, length = probe.move - cross[:turnable] @ self.rows[:turnable], 1.0
        assert probe is not None
        self._count(probe, cross, own)

    def reuse(self, pairs: Iterable[tuple[Array, Array]], basis: Array, free: Array) -> Array:
        """Count the run's last steps as probes, if of that size; return what they miss."""
        near = self.near
        for move, change in pairs:
            curvature, slope = float(move.dot(change)), float(near.orthant.slope.dot(move))
            if not 0 < curvature <= LONGEST_REUSED * near.limit or move[~free].any():
                break
            if len(self.probes) == len(basis):
                break
            probe = Probe(move, slope, curvature, slope + curvature / 2, change)
            cross = self._cross(probe)
            if (
                curvature >= near.least_curvature(move, probe)
                and cross.dot(cross) < (1 - REUSED_SHARE) * curvature
            ):
                near.note(probe)
                self._count(probe, cross, None)
        if not self.probes:
            return basis
        seen = basis @ np.array([probe.change for probe in self.probes]).T
        return np.linalg.qr(seen, mode="complete")[0][:, len(self.probes) :].T @ basis

    def mix_flat_directions(self) -> None:
        """Look for a saddle such as x * y, which is flat along each of its axes."""
        near, rng = self.near, np.random.default_rng(0)
        moves = np.array(self.flat_moves)
        for turn in range(MAX_MIXES if len(moves) > 1 else 0):
            alternating = (-1) ** (turn * np.arange(len(moves)))
            signs = alternating if turn < 2 else rng.choice([-1, 1], len(moves))
            probe = near.probe(rng.uniform(0.5, 1, len(moves)) * signs @ moves, 1.0)
            if probe is not None and (probe.is_flat or probe.curvature < 0):
                return

    def _count(self, probe: Probe, cross: Array, own: int | None, is_spare: bool = False) -> None:
        """Add the gain along the part of the probe that is conjugate to all earlier ones."""
        near, k = self.near, len(self.probes)
        shared = float(cross.dot(cross))
        rest, move = probe.curvature - shared, probe.move - cross @ self.rows[:k]
        # Negative curvature shows in the values, which the run keeps the lowest of.
        curvature = max(
            abs(rest), UNRESOLVED * shared, near.curvature / BAND * probe.is_flat, 1e-300
        )
        slope = probe.slope - float(cross.dot(self.slopes[:k]))
        blur = near.blur(probe.move)
        is_flat = probe.is_flat or curvature < blur
        if probe.change is None:
            slope = math.copysign(max(abs(slope) - blur, 0), slope)
        else:
            blur += 2 * near.f.noise(near.f.value(near.point)) + NONLINEAR * abs(probe.curvature)
            discord = abs(probe.rise - probe.slope - probe.curvature / 2) - blur
            self.left += np.square(max(discord, 0)) / (2 * max(curvature, abs(probe.curvature)))

        multiple = abs(slope) / curvature
        is_blocked = False
        if own is not None:
            room = near.room(-math.copysign(1, slope) * move * (np.arange(move.size) == own))
            is_blocked, multiple = room < multiple, min(room, multiple)
        gain = multiple * (abs(slope) - multiple * curvature / 2)
        self.left += gain
        row = move / math.sqrt(curvature)
        if probe.is_flat:
            self.flat_moves.append(move)
        if is_flat and gain < near.curvature / BAND**2:
            self.spare_rows.append(SHRINKAGE * row)
            return
        self.step -= math.copysign(multiple, slope) * move
        if is_spare or is_blocked or probe.is_flat or not rest > RESOLVED * abs(probe.curvature):
            self.spare_rows.append(row)
            return
        self.mixing[k, :k], self.mixing[k, k] = -cross @ self.mixing[:k, :k], 1
        self.mixing[k] /= math.sqrt(curvature)
        self.rows[k], self.slopes[k] = row, slope / math.sqrt(curvature)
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
        return (
            (rise / share - a.slope - b.slope) / share - (a.curvature + b.curvature) / 2
            if share
            else 0.0
        )


def survey(near: Surroundings, residual: Array, scale: Array, model: Secants | None) -> Evidence:
    """Return the Newton decrement on the free variables, and on those that are barely held."""
    x, (slope, lower, upper) = near.point.x, near.orthant
    room, reach = np.minimum(x - lower, upper - x), math.sqrt(BAND * near.curvature) * scale
    is_roomy = room > reach
    found = Survey(near)
    basis = np.diag(scale)[is_roomy] if model is None else model.basis(is_roomy)
    if not (np.isfinite(basis).all() and basis.any(axis=1).all()):
        basis, model = np.diag(scale)[is_roomy], None
    if model is not None and not near.f.differenced:
        basis = found.reuse(model.recent, basis, is_roomy)
    for direction in basis:
        found.add(direction)
        if found.left == math.inf:
            return Evidence(math.inf)

    # A multiplier holds its variable only if no move as small as a probe could overturn it.
    turnable = len(found.probes)
    is_loose = slope**2 <= BAND * near.curvature * np.maximum(
        near.diagonal * (turnable + 1), scale**-2.0
    )
    others = np.flatnonzero(~is_roomy & (lower < upper) & ((room > 0) | (residual != 0) | is_loose))
    for i in others[np.argsort(residual[others] == 0, kind="stable")]:
        found.add(scale * (np.arange(x.size) == i), i, turnable)
    found.mix_flat_directions()
    if near.f.differenced:  # a one-sided difference can leap over a narrow dip beside the bound
        for i in np.setdiff1d(np.flatnonzero(~is_roomy & (lower < upper)), others):
            near.believe(near.rise(BAND * near.limit / slope[i] * (np.arange(x.size) == i))[1])
    basis = np.array([*found.rows[: len(found.probes)], *found.spare_rows]).reshape(-1, x.size)
    measured = np.where(near.diagonal > 0, near.diagonal**-0.5, np.inf)
    is_bowl = not (found.spare_rows or others.size)
    return Evidence(found.left, measured, found.step, basis=basis, is_bowl=is_bowl)


def measure_curvature(
    f: Smooth,
    point: Point,
    scale: Array,
    curvature: float | None = None,
    model: Secants | None = None,
) -> Evidence:
    """Survey f alone, in all directions. It is tilted to be level, as the term will make it."""
    if curvature is None:
        size = max(abs(f.value(point)), largest(f.gradient(point) * scale) ** 2)
        curvature = max(LOCAL * size, CLEAR * f.noise(size))
    level = np.zeros(point.x.size)
    near = Surroundings(f, point, Orthant(level, f.lower, f.upper), 0.0, curvature, curvature)
    found = survey(near, level, scale, model)
    return (
        found if found.basis is not None and len(found.basis) == level.size else Evidence(math.inf)
    )
