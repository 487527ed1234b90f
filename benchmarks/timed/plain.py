"""Plain functions of real size: wall time to the objective at which L-BFGS-B stops."""

import contextlib
import time

import numpy as np
import scipy.optimize
from scipy.ndimage import gaussian_filter
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

from scipy_restart import minimize, prox

from ..harness import OURS, Table, start, timed
from ..problems.data import a9a, correlated


def logistic(A, y):
    def fun(x):
        margin = y * (A @ x)
        return np.logaddexp(0, -margin).sum() + x @ x / 2, x - A.T @ (y * expit(-margin))

    return {"fun": fun, "x0": np.zeros(A.shape[1])}


def breast_cancer():
    A, labels = load_breast_cancer(return_X_y=True)
    return logistic(A, 2.0 * labels - 1)


def picture(side, rng):
    """Bright rectangles on black."""
    image = np.zeros((side, side))
    for top, left, height, width in rng.integers(side, size=(25, 4)):
        image[top : top + height // 4, left : left + width // 4] = rng.random()
    return image


def deblurring(rng, side=256):
    def blur(image):
        return gaussian_filter(image, 2.0, mode="wrap")

    seen = blur(picture(side, rng)) + 0.01 * rng.standard_normal((side, side))

    def fun(x):
        r = blur(x.reshape(side, side)) - seen
        return np.vdot(r, r) / 2 + 5e-4 * x @ x, blur(r).ravel() + 1e-3 * x

    return {"fun": fun, "x0": np.zeros(side**2), "bounds": scipy.optimize.Bounds(0, np.inf)}


def denoising(rng, side=448):
    seen = picture(side, rng) + 0.1 * rng.standard_normal((side, side))

    def fun(x):
        image = x.reshape(side, side)
        down, right = np.roll(image, -1, 0) - image, np.roll(image, -1, 1) - image
        size, r = np.sqrt(down**2 + right**2 + 1e-4), image - seen
        down, right = down / size, right / size
        divergence = down - np.roll(down, 1, 0) + right - np.roll(right, 1, 1)
        return np.vdot(r, r) / 2 + 0.1 * size.sum(), (r - 0.1 * divergence).ravel()

    return {"fun": fun, "x0": seen.ravel()}


def lasso(seed):
    """Return our problem, and the split one in x = u - v with u, v >= 0."""
    A, b = correlated(500, 2000, 0.6, 100, seed)
    weight, n = 0.02 * np.abs(A.T @ b).max(), A.shape[1]

    def fun(x):
        r = A @ x - b
        return r @ r / 2, A.T @ r

    def split(uv):
        value, g = fun(uv[:n] - uv[n:])
        return value + weight * uv.sum(), np.concatenate([weight + g, weight - g])

    ours = {"fun": fun, "x0": np.zeros(n), "options": {"prox": prox.L1(weight)}}
    return ours, {"fun": split, "x0": np.zeros(2 * n), "bounds": scipy.optimize.Bounds(0, np.inf)}


class Reached(Exception):
    pass


def time_to_reach(problem, goal):
    term = problem.get("options", {}).get("prox", lambda x: 0)

    def watched(x):
        value, g = problem["fun"](x)
        if value + term(x) <= goal:
            raise Reached
        return value, g

    began = time.perf_counter()
    with contextlib.suppress(Reached):
        minimize(**problem | {"fun": watched}, jac=True)
        return np.inf
    return time.perf_counter() - began


def compare(ours, theirs=None):
    """Return the times to L-BFGS-B's objective, the times to stop, and both results."""
    reach, stop, peer = [], [], []
    while len(peer) < 3 or (len(peer) < 7 and sum(peer) < 2):
        seconds, result = timed(
            lambda: scipy.optimize.minimize(**(theirs or ours), jac=True, method="L-BFGS-B")
        )
        peer.append(seconds)
        reach.append(time_to_reach(ours, result.fun))
        seconds, last = timed(lambda: minimize(**ours, jac=True))
        stop.append(seconds)
    return [{OURS: np.median(t), "L-BFGS-B": np.median(peer)} for t in (reach, stop)], last, result


def problems(folder, seed):
    rng = np.random.default_rng
    return {
        "logistic, breast cancer": lambda: [breast_cancer()],
        "deblurring n=65536": lambda: [deblurring(rng(seed))],
        "total variation n=200704": lambda: [denoising(rng(seed))],
        "lasso 500x2000": lambda: lasso(seed),
    } | ({"logistic, a9a": lambda: [logistic(*a9a(folder))]} if folder else {})


def main():
    args = start(__doc__)
    chosen = problems(args.data, args.seed).items()
    times = {name: compare(*build()) for name, build in chosen if args.only in name}
    for column, title in enumerate(["To the same objective", "To each solver's own stop"]):
        print(title)
        table = Table()
        for name, (pair, _, _) in times.items():
            table.add(name, pair[column])
        table.finish()
    for name, (_, ours, theirs) in times.items():
        share, lead = 1 - ours.npolish / ours.nit, (theirs.fun - ours.fun) / abs(ours.fun)
        print(f"{name:34}momentum steps {share:4.0%}, objective below L-BFGS-B's by {lead:.0e}")
