"""Convex problems under linear rows with planted solutions, and infeasible and unbounded twins."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from scipy_restart import Quadratic

SHAPES = "degenerate", "redundant", "linear", "face", "tiny weights"


TWINS = "solvable", "infeasible", "unbounded"


SIZES = 5, 18, 24, 60, 280, 320  # on both sides of 20 and of 300


@dataclass
class Planted:
    name: str
    arguments: dict
    twin: str
    least: float
    stake: float  # the excess that a success may have

    def verdict(self, result):
        """Return "right", "false" for a claim that is wrong, or "none"."""
        claims = {
            "solvable": result.success,
            "infeasible": result.status == 4,
            "unbounded": "unbounded" in result.message,
        }
        is_true = claims[self.twin] and (
            not result.success or abs(result.fun - self.least) <= self.stake
        )
        return "right" if is_true else "false" if any(claims.values()) else "none"


def generate(seed, shape=None, twin=None, n=None):
    rng = np.random.default_rng(seed)
    shape, twin = shape or SHAPES[seed % 5], twin or TWINS[max(seed // 5 % 4 - 1, 0)]
    n = n or int(rng.choice(SIZES))
    m = n // 2
    A = (rng.random((m, n)) < 4 / n) * rng.standard_normal((m, n)) + np.eye(m, n)
    A *= 10 ** rng.uniform(-1, 1, n)
    if shape == "redundant":
        A[m // 2 :] = rng.integers(-1, 2, (m - m // 2, m // 2)) @ A[: m // 2]
    x = rng.exponential(1, n) * (rng.random(n) < (0.3 if shape == "degenerate" else 0.7))
    kinds = rng.integers(3, size=m)  # an equality, an inequality that holds as one, or a loose one
    is_pressed = rng.random(n + m) < (0.4 if shape in ("degenerate", "face") else 1)
    pulls = np.where(kinds, rng.random(m) * (kinds == 1), rng.standard_normal(m)) * is_pressed[n:]
    g = pulls @ A + (x == 0) * rng.random(n) * is_pressed[:n]
    bends = rng.uniform(0.1, 10, n) * (rng.random(n) < {"linear": 0, "face": 0.2}.get(shape, 0.8))
    lower, upper = A @ x - (kinds == 2), np.where(kinds, np.inf, A @ x)
    # The last variable is a slack above the first, and the way out of the unbounded twin.
    weight = {"unbounded": -1.0}.get(twin, 1e-13 if shape == "tiny weights" else 1.0)
    A = np.block([[A, np.zeros((m, 1))], [-np.eye(1, n), 1]])
    lower, upper, x = np.append(lower, 0), np.append(upper, np.inf), np.append(x, x[0])
    g, bends = np.append(g - abs(weight) * np.eye(n)[0], weight), np.append(bends, 0)
    if twin == "infeasible":  # a sum of rows asks for less than they give
        mix = rng.random(m + 1) * (rng.random(m + 1) < 3 / m) + np.eye(m + 1)[0]
        A, lower, upper = (
            np.vstack([A, mix @ A]),
            np.append(lower, -np.inf),
            np.append(upper, mix @ lower - 0.1),
        )
    q, form = g - bends * x, rng.choice(["Quadratic", "gradient", "dicts"])
    rows = LinearConstraint(sp.csr_array(A), lower, upper)
    arguments = {
        "fun": lambda z: (z @ (bends * z / 2 + q), bends * z + q),
        "jac": True,
        "constraints": rows,
    }
    if form == "Quadratic":
        arguments = {"fun": Quadratic(sp.diags(bends), q), "constraints": rows}
    elif form == "dicts":
        below, above = np.isfinite(lower), np.isfinite(upper)
        J, ends = np.r_[A[below], -A[above]], np.r_[lower[below], -upper[above]]
        arguments["constraints"] = {"type": "ineq", "fun": lambda z: J @ z - ends}
        arguments["constraints"] |= {"jac": lambda z: J} if n > 20 else {}
    arguments |= {"x0": rng.random(n + 1) * rng.integers(2), "bounds": Bounds(0, np.inf)}
    least, stake = x @ (bends * x / 2 + q), 1e-6 * (abs(q) @ x + 1)
    return Planted(f"{shape}, {twin}, n={n}, {form}", arguments, twin, least, stake)
