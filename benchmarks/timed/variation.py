"""Total variation, to 1e-5 of the least objective, against scikit-image and pyproximal."""

import numpy as np
import pylops
import pyproximal
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator
from skimage import data
from skimage.restoration import denoise_tv_chambolle

from scipy_restart import LeastSquares, minimize, prox

from ..harness import OURS, Table, race, start, timed


def race_on(clean, width, noise, weight, rng):
    shape, n = clean.shape, clean.size

    def blur(x):
        return gaussian_filter(x.reshape(shape), width, mode="wrap").ravel() if width else x

    seen = blur(clean.ravel()) + noise * rng.standard_normal(n)
    A, term = LinearOperator((n, n), blur, blur, dtype=float), prox.TotalVariation(weight, shape)
    f = LeastSquares(A, seen)
    seconds, best = timed(lambda: minimize(f, seen, options={"prox": term}))
    print(f"  at default options: {seconds:.2f} s, success {best.success}")

    def iterations(tol):
        return round(5 * 2 ** -np.log10(tol))

    def ours(tol):
        return minimize(
            f, seen, options={"prox": term, "gtol": 0, "maxiter": iterations(tol) // 5}
        ).x

    def by_skimage(tol):
        return denoise_tv_chambolle(seen.reshape(shape), weight, 0, 4 * iterations(tol)).ravel()

    def by_pyproximal(tol):
        """Chambolle and Pock's method, with the data term among the dual ones if it is blurred."""
        D, steps = pylops.Gradient(shape, kind="forward"), {"tau": 0.03, "mu": 1 / (9.1 * 0.03)}
        fit, norm = pyproximal.L2(b=seen), pyproximal.L21(len(shape), weight)
        if width:
            D = pylops.VStack([D, pylops.aslinearoperator(A)])
            fit, norm = pyproximal.Box(), pyproximal.VStack([norm, fit], nn=[len(shape) * n, n])
            steps = {"tau": 1.0, "mu": 1 / 9.1}
        return pyproximal.optimization.primaldual.PrimalDual(
            fit, norm, D, seen, niter=iterations(tol), **steps
        )

    solvers = {
        OURS: ours,
        "pyproximal": by_pyproximal,
        "scikit-image": None if width else by_skimage,
    }
    return race(solvers, lambda x: f(x) + term(x) <= (1 + 1e-5) * best.fun)


def main():
    args, table = start(__doc__), Table()
    rng, image = np.random.default_rng(args.seed), data.camera()[::4, ::4] / 255
    signal = np.repeat(rng.random(50), 200)
    problems = {
        "denoising a signal, n=10000": (signal, 0, 0.1, 1.0),
        "denoising an image, 128x128": (image, 0, 0.1, 0.1),
        "deblurring a signal, n=2000": (signal[::5], 3.0, 0.01, 0.02),
        "deblurring an image, 128x128": (image, 1.5, 0.01, 0.002),
    }
    for name, problem in problems.items():
        if args.only in name:
            table.add(name, race_on(*problem, rng))
    table.finish()
