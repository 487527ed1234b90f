"""Generated problems with planted minima, restated in other units, origins and scales of f."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
from scipy.special import expit, logsumexp, softmax

from scipy_restart import minimize, prox

EPS = np.finfo(float).eps
ACCURACY = 1e-6  # of the descent from the start, or from the cold start if that is less


@dataclass
class Natural:
    """A problem in variables z of ordinary size. `both` gives the value and the gradient."""

    both: Callable
    solution: np.ndarray
    cold: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    far: float = 1e3  # how much farther than the cold start a far one may be
    is_convex: bool = True
    is_positive: bool = False  # f is infinite unless z > 0


def design(rng, n):
    """Columns with a common factor, so that some are nearly collinear."""
    m = int(rng.integers(2 * n + 10, 4 * n + 60))
    A = rng.standard_normal((m, n)) + rng.choice([0, 1, 5]) * rng.standard_normal((m, 1))
    return A / np.sqrt(n * np.mean(A**2)), rng.standard_normal(n)


def orthogonal(noise, J):
    """Return the part of the noise that leaves a fit with this Jacobian stationary."""
    basis = np.linalg.qr(J)[0]
    return noise - basis @ (basis.T @ noise)


def squares(A, z, rng):
    b = A @ z + rng.choice([0, 1e-3, 0.3]) * orthogonal(rng.standard_normal(len(A)), A)

    def both(z):
        r = A @ z - b
        return r @ r / 2, A.T @ r

    return Natural(both, z, 0 * z, far=1e5)


def least_squares(rng, n):
    return squares(*design(rng, n), rng)


def uncentred(rng, n):
    """An intercept beside a column such as years or timestamps."""
    A, z = design(rng, max(n, 2))
    mean = 10 ** rng.uniform(1, 6)
    A[:, 0], A[:, 1] = 1, mean + rng.standard_normal(len(A))
    z[0] -= mean * z[1]
    return squares(A, z, rng)


def linear_model(cumulant, mean, far):
    def family(rng, n):
        A, z = design(rng, n)
        y = mean(A @ z) + 0.2 * orthogonal(rng.standard_normal(len(A)), A)

        def both(z):
            eta = A @ z
            return cumulant(eta).sum() - y @ eta, A.T @ (mean(eta) - y)

        return Natural(both, z, 0 * z, far=far)

    return family


def log_sum_exp(rng, n):
    A, z = design(rng, n)
    tilt = A.T @ softmax(A @ z)
    return Natural(
        lambda z: (logsumexp(A @ z) - tilt @ z, A.T @ softmax(A @ z) - tilt), z, 0 * z, far=30
    )


def robust(rng, n):
    """A regression whose loss is linear far out."""
    A, z = design(rng, n)
    slopes = orthogonal(rng.uniform(-1, 1, len(A)), A)
    slopes *= 0.95 / np.abs(slopes).max()
    b = A @ z - slopes / np.sqrt(1 - slopes**2)

    def both(z):
        r = A @ z - b
        return np.hypot(1, r).sum(), A.T @ (r / np.hypot(1, r))

    return Natural(both, z, 0 * z)


def normal(rng, n):
    """The mean and variance of a sample."""
    data = rng.standard_normal(40) * 10 ** rng.uniform(-3, 1)

    def both(z):
        r, variance = data - z[0], z[1]
        slope = [-r.sum() / variance, 20 / variance - r @ r / variance**2 / 2]
        return 20 * np.log(variance) + r @ r / variance / 2, np.array(slope)

    solution, lower = np.array([data.mean(), data.var()]), np.array([-np.inf, 1e-8])
    return Natural(both, solution, np.array([0.1, 1]), lower, far=30, is_convex=False)


def curve(model, solution):
    def family(rng, n):
        t, z = np.linspace(0, 4, 50), solution * rng.uniform(0.8, 1.25, len(solution))

        def jacobian(z):
            return np.array([model(z + 1e-30j * e, t).imag for e in np.eye(z.size)]).T * 1e30

        y = model(z, t) + rng.choice([0, 0.02]) * orthogonal(rng.standard_normal(50), jacobian(z))

        def both(z):
            r = model(z, t) - y
            return r @ r / 2, r @ jacobian(z)

        return Natural(both, z, z * rng.uniform(0.7, 1.4, z.size), far=1.8, is_convex=False)

    return family


def barrier(rng, n):
    """Logarithmic walls, with minima at very different distances from them."""
    z = 10 ** rng.uniform(-3, 0, n)

    def both(v):
        return (np.sum(v - z * np.log(v)) if v.min() > 0 else np.inf), 1 - z / v

    if rng.random() < 0.5:
        return Natural(both, z, np.full(n, 0.5), 1e-7, 1e3)
    return Natural(both, z, np.full(n, 0.5), is_positive=True)


def valley(rng, n):
    z, both = np.ones(min(max(n, 2), 12)), (scipy.optimize.rosen, scipy.optimize.rosen_der)
    return Natural(lambda z: (both[0](z), both[1](z)), z, -z, far=10, is_convex=False)


def quartic(rng, n):
    """A minimum at which the Hessian vanishes."""
    A, z = design(rng, n)
    return Natural(lambda v: (np.sum((A @ (v - z)) ** 4), 4 * A.T @ (A @ (v - z)) ** 3), z, 0 * z)


def box_qp(rng, n):
    """Some multipliers are small, and some zero."""
    A, z = design(rng, n)
    z, Q = z.clip(-1, 1), A.T @ A
    q = -Q @ z - np.trunc(z) * rng.choice([0, 1e-3, 1], n)
    return Natural(lambda z: (z @ Q @ z / 2 + q @ z, Q @ z + q), z, 0 * z, -1.0, 1.0)


SMOOTH = {
    "least squares": least_squares,
    "uncentred": uncentred,
    "logistic": linear_model(lambda eta: np.logaddexp(0, eta), expit, 30),
    "Poisson": linear_model(np.exp, np.exp, 8),
    "log-sum-exp": log_sum_exp,
    "robust": robust,
    "normal": normal,
    "decay": curve(lambda z, t: z[0] * np.exp(-z[1] * t) + z[2], np.array([3, 1, 0.5])),
    "peak": curve(lambda z, t: z[0] * np.exp(-(((t - z[1]) / z[2]) ** 2)), np.array([2, 2, 1])),
    "saturation": curve(lambda z, t: z[0] * t / (z[1] + t), np.array([2, 0.7])),
    "barrier": barrier,
    "valley": valley,
    "quartic": quartic,
    "box QP": box_qp,
}


# Each returns a term, a solution near x, a subgradient there and perhaps bounds. `pull` is a
# typical gradient.


def l1(rng, x, pull):
    x = x * (rng.random(x.size) < 0.6)
    return prox.L1(pull), x, pull * np.where(x == 0, rng.uniform(-1, 1, x.size), np.sign(x))


def elastic_net(rng, x, pull):
    ridge = pull / np.abs(x)
    _, x, subgradient = l1(rng, x, pull)
    return prox.ElasticNet(pull, ridge), x, subgradient + ridge * x


def groups(rng, x, pull):
    labels = np.arange(x.size) // 3
    kept = (rng.random(labels[-1] + 1) < 0.6) | (np.arange(labels[-1] + 1) == 0)
    weight = np.array([pull[labels == k].min() for k in range(kept.size)])
    directions = x / np.sqrt(np.bincount(labels, x**2))[labels]
    subgradient = weight[labels] * directions * np.where(kept, 1, 0.7)[labels]
    return prox.GroupL2(weight, labels), x * kept[labels], subgradient


def simplex(rng, x, pull):
    x = np.abs(x) * ((rng.random(x.size) < 0.6) | (np.arange(x.size) == 0))
    return prox.Simplex(x.sum()), x, pull.min() - (x == 0) * pull * rng.random(x.size)


def l1_ball(rng, x, pull):
    x = x * ((rng.random(x.size) < 0.6) | (np.arange(x.size) == 0))
    signs = np.where(x == 0, rng.uniform(-1, 1, x.size), np.sign(x))
    return prox.L1Ball(np.abs(x).sum()), x, pull.min() * signs


def l2_ball(rng, x, pull):
    return prox.L2Ball(np.linalg.norm(x)), x, x * (pull / np.abs(x)).min()


def nuclear(rng, x, pull):
    shape = (2, x.size // 2) if x.size % 2 == 0 else (1, x.size)
    left, values, right = np.linalg.svd(x.reshape(shape), full_matrices=False)
    kept = np.arange(values.size) == 0
    subgradient = pull.min() * (left * np.where(kept, 1, 0.5)) @ right
    x = (left * values * kept) @ right
    return prox.Nuclear(pull.min(), shape), x.ravel(), subgradient.ravel()


def sparse_groups(rng, x, pull):
    single, x, first = l1(rng, x, pull)
    labels = np.arange(x.size) // 3
    norms = np.sqrt(np.bincount(labels, x**2))
    weight = np.array([pull[labels == k].min() for k in range(norms.size)])
    second = weight[labels] * x / np.where(norms > 0, norms, 1)[labels]
    return prox.GroupL2(weight, labels, l1=single.weight), x, first + second


def positive_groups(rng, x, pull):
    is_free = (rng.random(x.size) < 0.7) | (np.arange(x.size) % 3 == 0)
    term, x, subgradient = groups(rng, np.abs(x) * is_free, pull)
    return term, x, subgradient - ~is_free * pull, scipy.optimize.Bounds(0, np.inf)


def capped_simplex(rng, x, pull):
    x, side = np.abs(x), rng.choice([-1, 0, 1], x.size) * (np.arange(x.size) > 0)
    box = scipy.optimize.Bounds(np.where(side < 0, x, x / 3), np.where(side > 0, x, 3 * x))
    return prox.Simplex(x.sum()), x, pull.min() + side * pull * rng.random(x.size), box


def variation(rng, x, pull):
    """A signal or an image with flat stretches."""
    shape = (2, x.size // 2) if x.size % 2 == 0 and x.size < 20 else (1, x.size)
    image = x[np.arange(x.size) // 2 * 2].reshape(shape)
    slopes = np.array([np.diff(image, axis=k, append=image.take([-1], k)) for k in (0, 1)])
    lengths = np.hypot(*slopes)
    down, right = pull.min() * slopes / np.where(lengths > 0, lengths, 1)
    subgradient = -np.diff(down, axis=0, prepend=0) - np.diff(right, axis=1, prepend=0)
    return prox.TotalVariation(pull.min(), shape), image.ravel(), subgradient.ravel()


class Foreign:
    """Shows no more of a term than its value and its prox."""

    def __init__(self, term):
        self.term, self.prox = term, term.prox

    def __call__(self, x):
        return self.term(x)


def foreign(rng, x, pull):
    term, *rest = rng.choice([l1, groups, simplex, l2_ball])(rng, x, pull)
    return Foreign(term), *rest


# With each, the most decades that units lie apart. A prox that takes only one step for all the
# variables works in the user's units, so it cannot resolve more than raw data need.
TERMS = {
    "l1": (l1, 12),
    "elastic net": (elastic_net, 12),
    "groups": (groups, 5),
    "simplex": (simplex, 5),
    "sparse groups": (sparse_groups, 5),
    "positive groups": (positive_groups, 5),
    "capped simplex": (capped_simplex, 5),
    "variation": (variation, 3),
    "l1 ball": (l1_ball, 5),
    "l2 ball": (l2_ball, 5),
    "nuclear": (nuclear, 4),
    "foreign": (foreign, 4),
}


def rows(rng, z, is_curved):
    """Return convex constraints that hold at z: values and Jacobian, both ends, and multipliers.

    Some inequalities hold with a small multiplier or none, and some are far off.
    """
    n = z.size
    equalities = int(rng.integers(min(n, 6)))
    pressed = int(rng.integers(not equalities, min(n - equalities, 8) + 1))
    kinds = np.repeat([0, 1, 2], [equalities, pressed, rng.integers(4)])
    A = rng.standard_normal((kinds.size, n)) / np.sqrt(n)
    bends = rng.random(A.shape) / n * (kinds > 0)[:, None] * is_curved
    prices = np.choose(
        kinds, [rng.normal(size=kinds.size), rng.choice([0, 1e-3, 1, 1], kinds.size), 0]
    )
    upper = (kinds == 2) * rng.uniform(0.1, 2, kinds.size)
    return A, bends, np.where(kinds == 0, 0, -np.inf), upper, prices


def redundant_rows(rng, z, is_curved):
    """Copies and sums of equalities, which may outnumber the variables."""
    A, bends, lower, upper, prices = rows(rng, z, is_curved)
    copies = rng.integers(len(A), size=z.size + 1)
    sums = rng.integers(-2, 3, (2, len(A))) * (lower == 0) @ A
    parts = [np.concatenate([part, part[copies], 0 * part[[0, 0]]]) for part in (bends, upper)]
    lower = np.concatenate([lower, lower[copies], [0, 0]])
    prices = np.append(prices, np.zeros(copies.size + 2))
    return np.concatenate([A, A[copies], sums]), parts[0], lower, parts[1], prices


# With each: the objectives, the rows, whether they are curved, and a term.
FITS = ["least squares", "logistic", "robust", "Poisson"]
CONSTRAINED = {
    "linear rows": (FITS, rows, False, None),
    "curved rows": (FITS, rows, True, None),
    "redundant rows": (FITS, redundant_rows, True, None),
    "rows and bounds": (["box QP"], rows, True, None),
    "rows and l1": (FITS[:2], rows, True, "l1"),
    "rows and groups": (FITS[:2], rows, False, "groups"),
}
FAMILIES = [*SMOOTH, *TERMS, *CONSTRAINED]


@dataclass
class Case:
    """Minimise scale * (natural(x / unit - origin) + constant) + tilt . x + term(x)."""

    family: str
    natural: Natural
    unit: np.ndarray
    origin: np.ndarray
    scale: float
    constant: float
    has_gradient: bool
    start: str
    x0: np.ndarray = None
    solution: np.ndarray = None
    tilt: np.ndarray | float = 0.0
    term: Callable | None = None
    excess: Callable | None = None  # of the constraints, in their natural units
    prices: np.ndarray | None = None
    extra: dict = field(default_factory=dict)  # further arguments of minimize

    def to_x(self, z):
        return self.unit * (z + self.origin)

    def to_z(self, x):
        z = x / self.unit - self.origin
        return z.clip(self.natural.lower, self.natural.upper) if "bounds" in self.extra else z

    def both(self, x):
        with np.errstate(all="ignore"):
            value, slope = self.natural.both(self.to_z(x))
            value = self.scale * (value + self.constant) + np.sum(self.tilt * x)
            return value, self.scale * slope / self.unit + self.tilt

    def objective(self, x):
        """Constraints count by an exact penalty, which has the same minimum."""
        penalty = 2 * self.prices @ self.excess(x) if self.excess else 0.0
        return self.both(x)[0] + (self.term(x) if self.term else 0.0) + penalty

    def feasible(self, x):
        """Return the start that the solver would make of x."""
        plain = {"x0": x, "jac": None, "fun": lambda x: 0.0, "constraints": ()}
        return minimize(**self.arguments(maxiter=0) | plain).x if self.term else x

    def arguments(self, **options):
        fun = self.both if self.has_gradient else lambda x: self.both(x)[0]
        options |= {"prox": self.term} if self.term else {}
        jac = self.has_gradient or None
        return {"fun": fun, "x0": self.x0, "jac": jac, "options": options, **self.extra}

    def tolerance(self):
        """Return the excess that counts as none: a share of the descent, and rounding."""
        least = self.objective(self.solution)
        cold = self.to_x(self.natural.cold)
        starts = self.x0, self.feasible(cold)
        descent = min(self.objective(x) for x in starts) - least
        shaken = self.solution * (1 + 4 * EPS * np.random.default_rng(0).normal(size=(9, 1)))
        near = self.solution + 1e-9 * np.linspace(0, 1, 9)[:, None] * (self.x0 - self.solution)
        values = [self.both(x)[0] for x in near]
        rounding = np.ptp([self.both(x)[0] for x in shaken]) + np.abs(np.diff(values, 3)).max()
        if self.excess:
            rounding += max(self.prices @ self.excess(x) for x in shaken)
        return ACCURACY * max(descent, 0) + 30 * (rounding + 4 * EPS * abs(least))

    def is_solved(self, x):
        """Tell whether x is as low as the planted minimum, or is another local one."""
        tolerance = self.tolerance()
        if self.excess and self.excess(x).max() > 1e-6 + 100 * EPS * np.abs(self.origin).max():
            return False
        if self.objective(x) <= self.objective(self.solution) + tolerance:
            return True
        if self.natural.is_convex:
            return False
        natural, z = self.natural, self.to_z(x)
        box = scipy.optimize.Bounds(natural.lower, natural.upper)
        with np.errstate(all="ignore"):
            found = scipy.optimize.minimize(
                natural.both, z, jac=True, bounds=box, method="L-BFGS-B", tol=0
            )
        return self.scale * (natural.both(z)[0] - found.fun) <= tolerance


def generate(seed, family=None):
    """Return the case of this seed."""
    rng = np.random.default_rng(seed)
    family = family or FAMILIES[seed % len(FAMILIES)]
    has_gradient = bool(rng.random() < 0.6)
    sizes = [rng.integers(1, 9), rng.integers(9, 40), 350] if has_gradient else [8, 12, 0]
    n = int(rng.choice(sizes, p=[0.75, 0.18, 0.07] if has_gradient else [0.9, 0.1, 0]))
    n = n if has_gradient else int(rng.integers(1, n + 1))
    fits, make_rows, is_curved, term = CONSTRAINED.get(family, (None, None, False, family))
    plant, decades = TERMS.get(term, (None, 12))
    if plant:
        n = max(n, 2) if decades == 12 else min(max(n, 2), 60)
    natural = SMOOTH[rng.choice(fits or FITS[:2]) if plant or fits else family](rng, n)
    n = natural.solution.size

    def sometimes(value, otherwise):
        return value if rng.random() < 0.6 else otherwise

    spread = sometimes(10 ** (decades * rng.uniform(-0.5, 0.5, n)), np.ones(n))
    origin = rng.choice([-1, 0, 1], n) * 10 ** rng.uniform(0, 7, n) * sometimes(not plant, 0)
    case = Case(
        family,
        natural,
        unit=spread * sometimes(1.0, 10 ** rng.uniform(-4, 4)),
        origin=origin,
        scale=sometimes(10 ** rng.uniform(-10, 10), 1.0),
        constant=sometimes(0.0, rng.choice([-1, 1]) * 10 ** rng.uniform(0, 6)),
        has_gradient=has_gradient,
        start=rng.choice(["cold", "warm", "far"]),
    )
    case.solution = case.to_x(natural.solution)
    if plant:
        pull = 0.3 * case.scale / case.unit
        case.term, case.solution, subgradient, *box = plant(rng, case.solution, pull)
        case.extra |= {"bounds": box[0]} if box else {}
        case.tilt = -case.both(case.solution)[1] - subgradient
    if np.isfinite(natural.lower).any():
        ends = case.to_x(natural.lower), case.to_x(natural.upper)
        case.extra["bounds"] = scipy.optimize.Bounds(*ends)
    if make_rows:
        _constrain(case, *make_rows(rng, case.solution, is_curved), rng)
    case.x0 = _start(case, rng)
    return case


def _constrain(case, A, bends, lower, upper, prices, rng):
    """Add constraints in units of their own, and tilt f so that the solution stays."""
    centre, natural = case.to_z(case.solution), case.natural
    scales = 10 ** (rng.choice([0, 12]) * rng.uniform(-0.5, 0.5, len(A)))
    pull, both = prices @ A, natural.both

    def tilted(z):
        value, slope = both(z)
        return value - pull @ (z - centre), slope - pull

    def values(x):
        move = case.to_z(x) - centre
        return A @ move + bends @ move**2 / 2

    def jacobian(x):
        return scales[:, None] * (A + bends * (case.to_z(x) - centre)) / case.unit

    natural.both = tilted
    case.excess = lambda x: np.abs(values(x) - values(x).clip(lower, upper))
    case.prices = case.scale * np.abs(prices)
    case.extra["constraints"] = scipy.optimize.NonlinearConstraint(
        lambda x: scales * values(x),
        scales * lower,
        scales * upper,
        jacobian if rng.random() < 0.6 or centre.size > 100 else "2-point",
    )


def _start(case, rng):
    natural, solution = case.natural, case.to_z(case.solution)
    reach = {
        "cold": 1.0,
        "warm": 10 ** rng.uniform(-4, -1),
        "far": natural.far ** rng.uniform(0.5, 1),
    }[case.start]
    wobble = 1.0 if case.start == "cold" else rng.uniform(0.5, 1, solution.size)
    z = solution + reach * wobble * (natural.cold - solution)
    z = np.abs(z) if natural.is_positive else z.clip(natural.lower, natural.upper)
    return case.feasible(case.to_x(z))
