"""The plan: what runs for a problem, chosen once from its size, precision and structure.

`make_plan` has all those choices, and `plan_prox` those inside an iterative prox. What is left to
the methods follows the run itself: the race by gain for cost, and a factor or conjugate gradients
by the cost of each on the variables that are free at the time.
"""

from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from .arrays import some
from .problem import Constraints, Problem
from .separable import BoxSet, Penalty, Separable
from .settings import NESTEROV, Scheme, Settings
from .smooth import BuiltIn, Convex, Differenced, Entries, LinearFit, Point, Smooth
from .term import Faced, InexactProx, OfTransform, Scalable, Term, Valueless

FEW = 20  # variables; up to here, a probe in each direction costs no more than a bound would
DENSE_LIMIT = 300  # a step on a full model takes n^2 operations, up to here little beside Python's
MOST_MEASURED = 2000  # the test holds its directions as a dense matrix
LONG = 10_000  # from here, passes and memory count for more than Python's overhead
LONGER = 20_000  # a look at an iterate then costs about as much as a step
LONGEST = 50_000  # secant pairs fall out of cache, and a step on them is dear
SMALL_IMAGE, LARGE_IMAGE = 1024, 4000  # the last digits of a prox get dear; float32 halves its time
WIDE, MOST_ROWS = 2, 1000  # columns for each row, and rows: their products cost less than a run
KNOT_ROWS, KNOT_ENTRIES = 120, 150_000  # a knot of a lasso then costs little beyond its overhead

OVER_RELAXATION = 0.7, 0.4  # with an exact prox; and an iterative one, whose errors it amplifies
ITERATIVE_ACCURACY = 1e-7  # of the objective
KEPT_PAIRS, KEPT_ENTRIES = 80, 400_000  # of moves, beside the model's own: a few megabytes
HEAD_START = 12  # with an exact prox, so many steps denoise a signal, for less than posing a QP
HANDED_ON = 8  # points of the loop, for an accelerator to learn from
ARITHMETIC = 30_000  # entries of the conjugate directions that cost a probe as much as a cheap f
UNGUIDED = 2  # probes for each direction, unless a full model makes them nearly conjugate


class Method(Enum):
    """What may take steps besides the paper's loop."""

    PROJECTED_NEWTON = "projected Newton"
    WORKING_SETS = "Newton on working sets"
    ROW_SPACE = "Newton in the row space"
    LAWSON_HANSON = "Lawson-Hanson"
    ONE_QP = "Newton on one QP"
    ENVELOPE = "multipliers on the term's envelope"
    SCALED_MOMENTUM = "scaled momentum"
    QUASI_NEWTON = "quasi-Newton"
    PROXIMAL_NEWTON = "proximal quasi-Newton"
    BARRIER = "barrier"
    SQP = "SQP"
    MULTIPLIERS = "method of multipliers"


class Memory(Enum):
    """The form of a secant model."""

    FULL = "BFGS"
    LIMITED = "L-BFGS"
    SINGLE = "L-BFGS in float32"


class Probes(Enum):
    """When the test probes every free direction. Otherwise it bounds what is left."""

    ALWAYS = "measured"
    IF_CHEAP = "measured if cheap, else bounded"
    NEVER = "bounded"


class Plan(NamedTuple):
    settings: Settings
    size: int
    is_long: bool  # so points are kept without their gradients, and tests cost less than digits
    is_native: bool  # vectors stay in the user's library, type and device

    methods: tuple[Method, ...]  # the most promising first; each takes over if the last stalls
    scheme: Scheme  # of the loop
    floor: Scheme  # of the loop that runs last, before a run gives up
    relaxation: float  # of the loop in rescaled variables
    starts_by_residual: bool  # that sizes the first step, as g alone may vanish, as it does at A'b
    head_start: int  # steps of the loop before any other method is set up
    follows_knots: bool  # a lasso starts by least angle regression
    pools_scales: bool  # a scaling is first tried from two probes

    memory: Memory
    pairs: int  # of a limited memory
    patience: int  # quasi-Newton steps wait while the loop gains a digit in so many
    handed_on: int  # points of the loop that they learn from
    kept_pairs: int  # for `hess_inv`
    has_inverse: bool

    probes: Probes
    tests_are_cheap: bool  # so they come early, and their Newton steps finish the run
    awaits_gap: bool  # a duality gap that is too wide is reason enough to go on
    solves_for_step: bool  # the test tries conjugate gradients even before a stall
    looks_rarely: bool
    may_go_back: bool  # to the lowest point seen

    def affords_probes(
        self, free: int, cost: float, is_guided: bool, budget: int, is_stalled: bool
    ) -> bool:
        """Tell whether to probe so many directions. `cost` is what each takes for each other."""
        total = free * (1 + free * self.size / ARITHMETIC + free * cost)
        total *= 1 if is_guided else UNGUIDED
        return is_few(free) or total <= budget or (is_stalled and free <= DENSE_LIMIT)

    def keepsake(self, point: Point) -> Point:
        """Return a point to go back to. A long one loses what an evaluation restores."""
        return Point(point.x, point.f) if self.is_long and point.rows is None else point

    def __str__(self) -> str:
        on_secants = Method.QUASI_NEWTON, Method.SQP
        names = [m.value + f" ({self.memory.value})" * (m in on_secants) for m in self.methods]
        names = ["least angle regression"] * self.follows_knots + names
        scheme = self.scheme
        loop = f"{scheme.momentum} momentum with restart={scheme.restart!r}"
        names += ["over-relaxed " * bool(scheme.relaxation) + loop] * (
            Method.SQP not in self.methods
        )
        steps = (" around " if Method.MULTIPLIERS in self.methods else ", then ").join(names)
        return f"Plan for {self.size} variables: {steps}. What is left is {self.probes.value}."


def make_plan(problem: Problem, settings: Settings) -> Plan:
    f, h, n = problem.smooth, problem.term, problem.size
    methods, long = _methods(problem, settings), is_long(n)
    # On a long problem the loop may well take all the steps, so the default's is tuned.
    is_tuned = long and not settings.is_named and problem.rows is None
    relaxation = OVER_RELAXATION[isinstance(h, InexactProx)] * (is_tuned and isinstance(f, Convex))
    memory, pairs, patience = _secants(n, settings, is_native := problem.layout.native is not None)
    kept, has_inverse = min(KEPT_PAIRS, KEPT_ENTRIES // (n + 1)) * (not long), _has_inverse(problem)
    is_newton = isinstance(f, Entries) and isinstance(h, Faced) and settings.polish
    return Plan(
        settings=settings,
        size=n,
        is_long=long,
        is_native=is_native,
        methods=methods,
        scheme=replace(settings.scheme, relaxation=relaxation) if relaxation else settings.scheme,
        floor=settings.scheme if settings.is_named else NESTEROV,
        relaxation=relaxation,
        starts_by_residual=is_tuned and isinstance(h, Faced),
        head_start=HEAD_START * (Method.ONE_QP in methods and not isinstance(h, InexactProx)),
        follows_knots=Method.WORKING_SETS in methods and _is_small_wide_lasso(f, h),
        pools_scales=long and not isinstance(h, InexactProx),
        memory=memory,
        pairs=settings.memory or pairs,
        patience=patience,
        handed_on=min(HANDED_ON, kept if isinstance(h, Separable) else 2 * (not long)),
        kept_pairs=kept * has_inverse,
        has_inverse=has_inverse,
        probes=_probes(problem),
        tests_are_cheap=is_few(n),
        # A gap falls only as fast as the residual. On momentum alone it takes twice the steps.
        awaits_gap=is_newton or not long,
        solves_for_step=n <= LONGEST,
        looks_rarely=n > LONGER,
        may_go_back=not (settings.is_named or isinstance(h, Valueless)),
    )


def _methods(problem: Problem, settings: Settings) -> tuple[Method, ...]:
    f, h, n = problem.smooth, problem.term, problem.size
    if problem.rows is not None:
        return _under_constraints(problem, problem.rows, settings)
    if not settings.polish:
        return ()
    scaled = (Method.SCALED_MOMENTUM,) * (isinstance(h, Scalable) and not settings.is_named)
    if problem.layout.native is not None and not isinstance(h, Separable):
        return scaled  # the others hold NumPy's matrices
    newton = _on_entries(f, h)
    if not isinstance(h, Separable):
        return (
            newton
            + _on_transform(f, h)
            + ((Method.PROXIMAL_NEWTON,) if n <= DENSE_LIMIT else scaled)
        )
    # On a long quadratic with faces, secant pairs save fewer steps than their passes cost.
    is_operator = isinstance(f, LinearFit) and f.is_quadratic and not isinstance(f, Entries)
    return (*newton, *scaled * (is_operator and h.has_faces and is_long(n)), Method.QUASI_NEWTON)


def _on_entries(f: Smooth, h: Term) -> tuple[Method, ...]:
    if not (isinstance(f, Entries) and isinstance(h, Faced)):
        return ()
    if not isinstance(f, LinearFit):
        return (Method.PROJECTED_NEWTON,)
    is_batch = f.width > 1 and isinstance(h, Separable) and f.can_form_gram
    columns = Method.LAWSON_HANSON if is_batch else Method.WORKING_SETS
    return (Method.ROW_SPACE, columns) if _is_wide_ridge(f, h) else (columns,)


def _on_transform(f: Smooth, h: Term) -> tuple[Method, ...]:
    """Both need a cheap model of f. That of an operator would be f itself, and dear."""
    is_operator = isinstance(f, BuiltIn) and not isinstance(f, Entries)
    if not isinstance(h, OfTransform) or is_operator:
        return ()
    is_inexact = isinstance(h, InexactProx)
    is_qp = (is_inexact or isinstance(f, Entries)) and h.is_polyhedral
    return (Method.ONE_QP,) * is_qp + (Method.ENVELOPE,) * is_inexact


def _under_constraints(
    problem: Problem, rows: Constraints, settings: Settings
) -> tuple[Method, ...]:
    f = problem.smooth
    if settings.is_named or not isinstance(problem.term, Separable):
        return (Method.MULTIPLIERS,)
    # The barrier measures a sparse Hessian in each step. SQP solves a known QP in one.
    is_exact = not (isinstance(f, Differenced) or rows.is_differenced)
    is_sparse = is_exact and not isinstance(rows.jacobian(problem.start), np.ndarray)
    may_be_qp = is_sparse and rows.is_linear
    if is_sparse and not (
        may_be_qp and isinstance(f, Entries) and f.constant_hessian() is not None
    ):
        return Method.BARRIER, Method.SQP
    return (Method.SQP,)


def _is_wide_ridge(f: LinearFit, h: Term) -> bool:
    m, n = f.shape
    is_wide = f.is_dense and f.width == 1 and WIDE * m <= n and m <= MOST_ROWS
    return is_wide and isinstance(h, Penalty) and not (h.has_faces or some(h.ridge == 0))


def _is_small_wide_lasso(f: Smooth, h: Term) -> bool:
    if not (isinstance(f, LinearFit) and f.is_quadratic and f.is_dense and f.width == 1):
        return False
    m, n = f.shape
    is_l1 = isinstance(h, Penalty) and h.is_uniform and not (h.has_box or h.has_ridge)
    return is_l1 and m <= min(n, KNOT_ROWS) and m * n <= KNOT_ENTRIES


def _secants(n: int, settings: Settings, is_native: bool) -> tuple[Memory, int, int]:
    """Return the memory, its pairs and the patience. The longer the pairs, the dearer a step."""
    if n <= DENSE_LIMIT:  # it costs less than the loop's, and the first is a plain one
        memory, pairs = (Memory.LIMITED, 30) if is_native else (Memory.FULL, 0)
        return memory, pairs, 2 * settings.is_named
    if n <= LONGEST:
        return Memory.LIMITED, 20 if n <= 1000 else 10, 5
    return Memory.SINGLE, 5, 20


def _probes(problem: Problem) -> Probes:
    n, is_separable = problem.size, isinstance(problem.term, Separable)
    if problem.rows is not None:  # in the null space of the active rows
        return Probes.ALWAYS if n <= DENSE_LIMIT else Probes.NEVER
    if problem.layout.native is not None or n > (MOST_MEASURED if is_separable else DENSE_LIMIT):
        return Probes.NEVER
    return Probes.ALWAYS if is_few(n) else Probes.IF_CHEAP


def _has_inverse(problem: Problem) -> bool:
    is_real = not problem.layout.is_complex and problem.layout.native is None
    return is_real and problem.rows is None and isinstance(problem.term, BoxSet)


def is_few(variables: int) -> bool:
    return variables <= FEW


def is_long(variables: int) -> bool:
    return variables > LONG


class ProxPlan(NamedTuple):
    """It is made apart, as a term's prox is also called outside any run."""

    accuracy: float  # the share of the objective that an iterative prox may leave
    signal_accuracy: float  # the same for the exact prox of a signal, whose sums are long
    is_large: bool  # dual steps may be in single precision, and a repeated solve is not cut up
    is_small: bool  # the method of multipliers has a full model
    reads_at_once: bool  # the entries of an operator, as that takes fewer products than a run


def plan_prox(n: int) -> ProxPlan:
    accuracies = ITERATIVE_ACCURACY * (n > SMALL_IMAGE), ITERATIVE_ACCURACY * (n > LONGER)
    return ProxPlan(*accuracies, n >= LARGE_IMAGE, n <= DENSE_LIMIT, n <= MOST_MEASURED)
