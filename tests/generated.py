"""Strategies for problems whose solution is planted, and so known without a solver."""

from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import Bounds

from scipy_restart import LeastSquares, Quadratic, prox

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


@dataclass
class Planted:
    """Minimise x'Qx / 2 + q'x + constant + weight |x|_1 on a box."""

    Q: np.ndarray
    q: np.ndarray
    solution: np.ndarray
    x0: np.ndarray
    structured: object
    constant: float = 0.0
    weight: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf

    def fun(self, x):
        return x @ self.Q @ x / 2 + self.q @ x + self.constant

    def jac(self, x):
        return self.Q @ x + self.q

    def objective(self, x):
        return self.fun(x) + self.weight * np.abs(x).sum()

    def excess(self, x):
        """objective(x) - objective(solution), with little cancellation."""
        d = x - self.solution
        penalty = self.weight * (np.abs(x) - np.abs(self.solution)).sum()
        return d @ self.Q @ d / 2 + self.jac(self.solution) @ d + penalty

    def prox(self, v, step):
        shrunk = np.sign(v) * np.maximum(np.abs(v) - step * self.weight, 0)
        return shrunk.clip(self.lower, self.upper)

    @property
    def L(self):
        return np.linalg.eigvalsh(self.Q)[-1]

    @property
    def mu(self):
        return np.linalg.eigvalsh(self.Q)[0]

    def arguments(self, **options):
        if self.weight:
            options["prox"] = prox.L1(self.weight)
        bounds = Bounds(self.lower, self.upper) if np.isfinite(self.lower) else None
        return {"x0": self.x0, "bounds": bounds, "options": options}


def matrix(rng, m, n, condition):
    left = np.linalg.qr(rng.standard_normal((m, min(m, n))))[0]
    right = np.linalg.qr(rng.standard_normal((n, min(m, n))))[0]
    return left * np.geomspace(1, condition**-0.5, min(m, n)) @ right.T


@st.composite
def parts(draw):
    rng, n = draw(generators), draw(st.integers(1, 12))
    condition, scale = 10 ** draw(st.floats(0, 3)), 10.0 ** draw(st.integers(-3, 3))
    return rng, n, scale * matrix(rng, n + 2, n, condition)


@st.composite
def quadratics(draw):
    rng, n, A = draw(parts())
    Q, (x, x0) = A.T @ A, rng.standard_normal((2, n))
    return Planted(Q, -Q @ x, x, x0, Quadratic(Q, -Q @ x))


@st.composite
def lassos(draw):
    rng, n, A = draw(parts())
    x = rng.uniform(0.5, 2, n) * rng.choice([-1, 0, 0, 1], n)
    weight = np.linalg.norm(A, 2) ** 2 * 10 ** draw(st.floats(-3, -1))
    subgradient = np.where(x == 0, rng.uniform(-0.8, 0.8, n), np.sign(x))
    b = A @ x + weight * np.linalg.pinv(A.T) @ subgradient
    x0 = rng.standard_normal(n)
    return Planted(A.T @ A, -A.T @ b, x, x0, LeastSquares(A, b), b @ b / 2, weight)


@st.composite
def box_qps(draw):
    rng, n, A = draw(parts())
    Q, side = A.T @ A, rng.choice([-1, 0, 1], n)
    x = np.where(side == 0, rng.uniform(-0.8, 0.8, n), side)
    q = -Q @ x - side * rng.uniform(0.01, 1, n) * np.linalg.norm(Q, 2)
    return Planted(Q, q, x, rng.uniform(-1, 1, n), Quadratic(Q, q), lower=-1.0, upper=1.0)


problems = st.one_of(quadratics(), lassos(), box_qps())
