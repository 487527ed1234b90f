"""The Newton decrement, measured in every free direction by the method of conjugate directions.

With rows p that have p_i' H p_j = I, it is sum((g'p)^2) / 2 (Nocedal and Wright, section 5.1).
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dgeqrf, dormqr, dpstrf

from .._core.arrays import least, most, some
from .._core.iterate import Evidence, Secants
from .._core.smooth import Differenced, Point, Smooth
from .._core.term import Orthant
from .._core.vectors import CLEAR, EPS, FLAT, ROUNDINGS, TINY, Array, inner, largest
from .kinks import hides_a_ridge
from .neighbourhood import BAND, MOST_STRETCH, PLAIN, Neighbourhood, Probe, Stakes

LONGEST_REUSED = 1e6  # times the limit: curvature changes by a few percent over such a step
PARABOLIC = 2e-3  # values this close to the slopes' parabola: curvature is constant within 2%
OWN_SHARE = 0.05  # of a probe's curvature, that must be its own and not earlier probes'
OWN_SHARE_OF_STEP = 0.3  # the same for the run's steps, whose curvature is some way off
EXCESS = 2  # of a curvature over its bound, that errors in the Hessian's diagonal may explain
MAX_TURNS = 6  # each makes a direction conjugate to at least two more digits
UNRESOLVED = 1e-8  # the share that is assumed where bounds prevent a turn
NONLINEAR = 0.3  # of the curvature: how far values may stray from the gradients' parabola
LEVEL = 0.1  # of a probe's first slope: with less at its end, it has levelled off
MOST_MISFITS, HOPELESS = 20, 1e-4  # with so much of the objective left among so many kinks, give up
EVEN_DIAGONAL = 1e4  # its spread, up to which steps are shortest in the user's own units
FROZEN = 1e-9  # shortens a flat direction's row, so that steps do not wander along it


class _Part(NamedTuple):
    """The part of a probe that is conjugate to all the rows."""

    move: Array
    slope: float
    rest: float  # of the probe's curvature
    shared: float  # of it, with the rows
    curvature: float  # the rest, made positive
    is_flat: bool


class ConjugateDirections:
    """A Gram-Schmidt process in the Hessian's inner product, which only probes can evaluate.

    A nearly flat direction is the small difference of stiff ones, and their errors would hide
    it. So it is probed again on its own, at its own length, until its curvature stands out.
    """

    def __init__(self, near: Neighbourhood, count: int) -> None:
        n = near.point.x.size
        self.near = near
        self.rows, self.count = np.zeros((count, n)), 0  # conjugate, and of curvature 1
        # Without a gradient: the probes behind the rows, and the matrix that mixes them into those.
        k = count * isinstance(near.f, Differenced)
        self.moves, self.measures = np.empty((k, n)), np.empty((3, k))
        self.mixing = np.zeros((k, k))
        self.slopes = np.zeros(count)
        self.spare_rows: list[Array] = []  # directions that later ones are not turned against
        self.flat_rows: list[Array] = []
        self.step = np.zeros(n)
        self.left = self.discord = 0.0  # the second is the part that only the values suggest
        self.misfits = 0  # probes over which f was no parabola

    def add(
        self,
        direction: Array,
        probe: Probe | None = None,
        own: int | None = None,
        turnable: int = 0,
    ) -> None:
        """Measure one more direction, of curvature about 1. A first `probe` may be at hand.

        If it moves the variable `own` off a bound, only the first `turnable` rows are sure to
        leave it room.
        """
        near, k = self.near, self.count
        length = math.sqrt(BAND * near.target)
        for turn in range(MAX_TURNS):
            if turn or probe is None:
                probe = near.probe(direction, length) if 0 < largest(direction) < math.inf else None
            if probe is None or not largest(cross := self._cross(probe)) < math.inf:
                self.left = math.inf
                return
            shared, curvature = float(cross.dot(cross)), probe.curvature
            rest, direction = curvature - shared, probe.move - cross @ self.rows[:k]
            if self._stands_out(probe, shared) and self._can_have(direction, rest):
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

    def _stands_out(self, probe: Probe, shared: float) -> bool:
        """Tell whether enough of the probe's curvature is its own, or it has none."""
        if probe.is_flat and shared < self.near.target / BAND:
            return True
        own = OWN_SHARE * probe.curvature
        return probe.curvature - shared > own > 0 or shared <= abs(own)

    def _can_have(self, move: Array, curvature: float) -> bool:
        """No move has more curvature than its variables' own add up to, by Cauchy and Schwarz.

        Values alone make up more, where f is no parabola as far out as the sum of two probes.
        """
        if self.near.scale is None or not self.count:
            return True
        return not curvature > EXCESS * inner(np.abs(move), np.sqrt(self.near.diagonal)) ** 2

    def reuse(
        self, steps: Iterable[tuple[Point, Point]], directions: Array, is_held: Array | None
    ) -> Array:
        """Count the run's last steps as probes, if of that size; return what they miss."""
        near, f, reused = self.near, self.near.f, []
        for old, new in steps:
            move, change = new.x - old.x, f.gradient(new) - f.gradient(old)
            curvature, value = move.dot(change), f.value(new)
            discord = value - f.value(old) - move.dot(f.gradient(old)) - curvature / 2
            if abs(discord) > PARABOLIC * curvature + f.noise(value):
                break
            if some(near.ridge):
                change += near.ridge * move
                curvature = move.dot(change)
            is_local = 0 < curvature <= LONGEST_REUSED * near.limit
            if not is_local or (is_held is not None and some(move[is_held])):
                break
            if curvature >= near.target:
                reused.append((move, change))
        if not (reused and len(directions)):
            return directions
        moves, changes = np.array(reused).transpose(1, 0, 2)
        if not near.note_if_sharp(changes, curvatures := (moves * changes).sum(axis=1)):
            return directions
        taken = self._take(moves, changes, curvatures, OWN_SHARE_OF_STEP)
        if taken.size >= len(directions):
            return directions[:0]
        reflections = dgeqrf(directions.dot(changes[taken].T))[:2]
        return dormqr("L", "T", *reflections, directions, directions.shape[1])[0][taken.size :]

    def add_plain(self, directions: Array, scale: Array) -> Iterator[tuple[Array, Probe | None]]:
        """Probe all at once, take in those along which f is a parabola, and yield the rest."""
        near, length = self.near, math.sqrt(BAND * self.near.target)
        moves = directions * np.copysign(length, -directions.dot(near.orthant.slope))[:, None]
        barred = directions[:0]
        if some(is_barred := near.bars(moves, scale)):
            moves[is_barred] *= -1
            is_barred = near.bars(moves, scale)
            moves, barred = moves[~is_barred], directions[is_barred]
        if len(moves):
            probes, is_plain = near.probe_all(moves)
            index = is_plain.nonzero()[0]
            parts = probes.move, probes.change, probes.curvature
            taken = self._take(*(parts if index.size == len(moves) else (p[index] for p in parts)))
            for i in sorted({*range(len(moves))} - {*index[taken].tolist()}):
                probe = Probe(*(part[i] for part in probes[:6]))
                # The next try gets the length that this one should have had.
                misfit = abs(probe.curvature) / length**2 if 0 < probe.curvature < math.inf else 1
                stretch = min(max(misfit**-0.5, 1 / MOST_STRETCH), MOST_STRETCH)
                yield moves[i] * (stretch / (length or 1.0)), probe if is_plain[i] else None
        yield from ((direction, None) for direction in barred)

    def _take(
        self, moves: Array, changes: Array, curvatures: Array, share: float = OWN_SHARE
    ) -> Array:
        """Take in the probes with enough curvature of their own, by a pivoted Cholesky factor.

        Return their places.
        """
        k, roots = self.count, curvatures[:, None] ** -0.5
        if not len(moves):
            return np.empty(0, int)
        moves, changes = moves * roots, changes * roots
        if k:
            moves -= changes.dot(self.rows[:k].T).dot(self.rows[:k])
        products = moves.dot(changes.T)
        factor, order, rank, _ = dpstrf(products + products.T, 2 * share)
        rank = min(rank, len(self.rows) - k) if factor.item(0) ** 2 > 2 * share else 0
        taken = order[:rank] - 1
        if rank:
            rows = dtrsm(math.sqrt(2), factor[:rank, :rank], moves[taken], trans_a=1)
            self.rows[k : k + rank] = rows
            slopes = self.slopes[k : k + rank] = rows.dot(self.near.orthant.slope)
            self.step -= slopes.dot(rows)
            self.left, self.count = self.left + float(slopes.dot(slopes)) / 2, k + rank
        return taken

    def add_loose(self, is_bound: Array, room: Array, residual: Array, scale: Array) -> None:
        """A multiplier holds its variable only if no move as small as a probe could overturn it."""
        near, turnable, slope = self.near, self.count, self.near.orthant.slope
        diagonal, places = np.maximum(near.diagonal * (turnable + 1), scale**-2.0), range(room.size)
        is_loose = (room > 0) | (residual != 0) | (slope**2 <= BAND * near.target * diagonal)
        for i in sorted((is_bound & is_loose).nonzero()[0], key=lambda i: residual[i] == 0):
            self.add(scale * np.equal(places, i), None, i, turnable)
        # A one-sided difference can leap over a narrow dip beside the bound.
        for i in np.flatnonzero(is_bound & ~is_loose) if isinstance(near.f, Differenced) else ():
            near.notice(near.rise(BAND * near.limit / slope[i] * np.equal(places, i))[1])

    def look_for_kinks(self) -> None:
        """By values alone a kink passes for curvature, and hides the fall along its ridge."""
        if hides_a_ridge(self.near, self.rows[: self.count]):
            self.misfits += 1
            self.left = self.discord = self.left + CLEAR * self.near.target

    def evidence(self, flat_share: float) -> Evidence:
        step, factor = self.step, self.rows[: self.count]
        if self.spare_rows or self.flat_rows:
            moves = np.array([step, *factor, *self.spare_rows])
            moves = self._without_flat_parts(moves) if flat_share < 1 else moves
            flat = flat_share * np.reshape(self.flat_rows, (-1, step.size))
            step, factor = moves[0], np.concatenate([moves[1:], flat])
        is_definite = not (self.misfits or self.spare_rows or self.flat_rows)
        scale, is_rough = self.near.diagonal**-0.5, self.discord > self.left / 2
        return Evidence(self.left, scale, step, None, factor, is_definite, is_rough)

    def _without_flat_parts(self, moves: Array) -> Array:
        """Return the shortest moves that have the same effect on f."""
        diagonal = self.near.diagonal
        is_known = diagonal > 0
        if not (self.flat_rows and is_known.any()):
            return moves
        weights = np.sqrt(np.maximum(diagonal, diagonal[is_known].min()))
        if weights.max() ** 2 <= EVEN_DIAGONAL * weights.min() ** 2:
            weights = np.ones(diagonal.size)
        flat = np.linalg.qr((np.array(self.flat_rows) * weights).T)[0]
        along = (moves * weights) @ flat @ flat.T / weights
        is_known_flat = self.near.f.reach(along[0]) >= 1  # no probe has left the trust region
        return (
            moves - along if is_known_flat or largest(along[0]) < 2 * largest(moves[0]) else moves
        )

    def _extrapolated(self, probe: Probe) -> Probe:
        """Values take a third derivative for a slope. Where that matters, Richardson removes it."""
        near, move = self.near, probe.move
        slope, curvature = abs(probe.slope), abs(probe.curvature)
        matters = near.limit * curvature / BAND <= slope * slope <= curvature * curvature
        if probe.change is not None or not matters:
            return probe
        if (short := near.measure(move / 4)) is None or not short.move.any():
            return probe
        share = float(short.move.dot(move) / move.dot(move))
        slope = (short.slope / share - share**2 * probe.slope) / (1 - share**2)
        slope = min(
            slope, short.slope / share, key=abs
        )  # on a tail, the fifth derivative counts too
        return probe._replace(slope=slope) if abs(slope) < abs(probe.slope) / 2 else probe

    def _count(self, probe: Probe, cross: Array, own: int | None, is_spare: bool = False) -> None:
        """Add the gain along the part of the probe that is conjugate to all earlier ones."""
        near = self.near
        part = self._own_part(probe, cross)
        move, slope, rest, shared, curvature, is_flat = part
        fall = probe.slope - slope + shared / 2 - probe.rise
        is_level = abs(slope + rest) < LEVEL * -slope and abs(fall) < 2 * LEVEL * -slope
        room = math.inf
        if own is not None:
            room = near.room(-math.copysign(1, slope) * move * (np.arange(move.size) == own))
        levelled = fall if is_level else None
        curvature, agrees, is_borrowed = self._by_values(probe, part, levelled, min(room, 1.0))
        is_parabola = agrees and not is_spare
        self.misfits += not is_parabola
        is_blocked, multiple = room < abs(slope) / curvature, min(room, abs(slope) / curvature)
        gain = multiple * (abs(slope) - multiple * curvature / 2)
        # A parabola that could not be made conjugate has the curvature of stiffer directions.
        self.left += max(gain, abs(slope)) if is_spare and is_borrowed else gain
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
        else:
            self._append(probe, cross, part, length)

    def _own_part(self, probe: Probe, cross: Array) -> _Part:
        near, k, shared = self.near, self.count, float(cross.dot(cross))
        rest, move = probe.curvature - shared, probe.move - cross @ self.rows[:k]
        slope, rounding = probe.slope - float(cross.dot(self.slopes[:k])), near.rounding(probe.move)
        # Negative curvature shows in the values, which the run keeps the lowest of.
        curvature = max(abs(rest), UNRESOLVED * shared, TINY)
        is_flat = probe.is_flat or curvature < rounding
        if probe.is_flat and probe.change is None:
            curvature = max(curvature, near.noise(), near.target / BAND**3)
        elif probe.is_flat:  # gradients see through the noise in f, and beyond the trust region
            is_cut = near.f.reach(2 * probe.move) < 1
            least = max(ROUNDINGS * near.f.precision * near.size, near.target / BAND**3)
            curvature = max(curvature, rounding, 0.0 if is_cut else least)
        # What is left of the stiff directions in a flat one lends it some of their slope.
        error = math.sqrt(shared * self.slopes.dot(self.slopes)) if is_flat else 0.0
        error += rounding if probe.change is None or is_flat else near.blur(probe.move)
        slope = math.copysign(max(abs(slope) - error, 0), slope)
        return _Part(move, slope, rest, shared, curvature, is_flat)

    def _by_values(
        self, probe: Probe, part: _Part, fall: float | None, room: float
    ) -> tuple[float, bool, bool]:
        """Set values against gradients. A `fall` is given if the slope has levelled off.

        Return the curvature to go by, whether f may be a parabola, and whether that was shown.
        """
        if probe.change is None:
            return part.curvature, True, False
        noise = self.near.noise()
        if fall is not None and -part.slope > CLEAR * noise:
            # On a tail such as exp(-x) the slope died out early, and the values tell what is left.
            return np.square(part.slope) / (2 * max(fall, noise)), False, False
        # Values that contradict the gradients: a kink, or an error.
        discord = abs(probe.rise - probe.slope - probe.curvature / 2)
        discord = discord - self.near.rounding(probe.move) - 2 * noise
        agrees = discord <= PLAIN * abs(probe.curvature)
        discord = max(discord - NONLINEAR * abs(probe.curvature), 0)
        discord = np.square(discord) / (2 * max(part.curvature, abs(probe.curvature)))
        # Between the tangents at the two ends, values fit a convex function, and that has no more
        # to give along the probe than its slope.
        if -noise <= probe.rise - probe.slope <= probe.curvature + noise:
            discord = min(discord, abs(probe.slope) * room)
        self.left, self.discord = self.left + discord, self.discord + discord
        return part.curvature, agrees, agrees

    def _append(self, probe: Probe, cross: Array, part: _Part, length: float) -> None:
        k = self.count
        self.rows[k], self.slopes[k], self.count = part.move / length, part.slope / length, k + 1
        if probe.change is None:
            self.mixing[k, :k], self.mixing[k, k] = -cross @ self.mixing[:k, :k], 1
            self.mixing[k] /= length
            self.moves[k], self.measures[:, k] = probe.move, probe[1:4]

    def _cross(self, probe: Probe) -> Array:
        """Return the Hessian's inner products of the probe with the rows."""
        k = self.count
        if probe.change is not None:
            return self.rows[:k].dot(probe.change)
        return self.mixing[:k, :k].dot(self._mixed(probe)) if k else np.empty(0)

    def _mixed(self, a: Probe) -> Array:
        """Return a'Hb for each earlier probe b, from the value at one more point."""
        slopes, curvatures, rises = self.measures[:, : self.count]
        moves = self.moves[: self.count] + a.move
        shares = np.minimum(self.near.rooms(moves), 1.0)
        both = self.near.rises(moves * shares[:, None])[0]
        if not some(shares < 1):
            return both - a.rise - rises
        shortened = (both / shares - a.slope - slopes) / shares - (a.curvature + curvatures) / 2
        return np.where(shares == 1, both - a.rise - rises, np.where(shares, shortened, 0.0))


def newton_decrement(
    near: Neighbourhood,
    residual: Array,
    scale: Array,
    model: Secants | None,
    flat_share: float = FROZEN,
) -> Evidence:
    """Measure it on the free variables, and on the active ones that are barely so."""
    x, (_, lower, upper) = near.point.x, near.orthant
    room, reach = np.minimum(x - lower, upper - x), math.sqrt(BAND * near.target) * scale
    is_roomy, found = room > reach, ConjugateDirections(near, x.size)
    is_held = ~is_roomy if (count := np.count_nonzero(is_roomy)) < x.size else None
    directions = model.factor(is_roomy) if model is not None and count else None
    if directions is None or not _are_usable(directions):
        directions, model = (is_roomy.nonzero()[0][:, None] == np.arange(x.size)) * scale, None
    if model is not None and not isinstance(near.f, Differenced):
        directions = found.reuse(model.recent, directions, is_held)
    rest: Iterable[tuple[Array, Probe | None]] = ((direction, None) for direction in directions)
    if len(directions) and not isinstance(near.f, Differenced):
        rest = found.add_plain(directions, scale)
    for direction, probe in rest:
        found.add(direction, probe)
        is_hopeless = found.misfits > MOST_MISFITS and found.left > near.size * HOPELESS
        if is_hopeless or found.left == math.inf:
            return Evidence(math.inf)
    if is_held is not None:
        found.add_loose(is_held & (lower < upper), room, residual, scale)
    if isinstance(near.f, Differenced) and found.count and found.left <= near.limit:
        found.look_for_kinks()
    return found.evidence(flat_share)


def _are_usable(directions: Array) -> bool:
    lengths = np.abs(directions).sum(axis=1)
    return 0 < least(lengths) <= most(lengths) < math.inf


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
