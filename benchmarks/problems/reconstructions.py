"""Large matrix-free problems, each with the peers that suit it. Every operator has norm 1."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pylops
import pyproximal
import scipy.optimize
import scipy.sparse as sp
from scipy import fft
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator, aslinearoperator, svds
from skimage import data, transform

from scipy_restart import LeastSquares, minimize, prox

from . import first_order as loops


@dataclass
class Case:
    x0: np.ndarray
    objective: object
    ours: object  # takes a callback and options
    peers: dict  # each takes a callback


def picture(side):
    return transform.resize(data.camera() / 255, (side, side), anti_aliasing=True)


def filtered(shape, gain):
    return lambda x: fft.irfftn(fft.rfftn(x.reshape(shape)) * gain, shape).ravel()


def gaussian(shape, width, real):
    waves = np.meshgrid(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]), indexing="ij")
    return filtered(
        shape, np.exp(-2 * (np.pi * width) ** 2 * np.sum(np.square(waves), 0)).astype(real)
    )


def analysis(x, levels=4):
    """Haar's transform of a square image."""
    for axis in (0, 1):
        even, odd = x.swapaxes(0, axis)[::2], x.swapaxes(0, axis)[1::2]
        x = np.concatenate([even + odd, even - odd]).swapaxes(0, axis)
    x, half = np.multiply(x, 0.5, order="C"), len(x) // 2
    if levels > 1:
        x[:half, :half] = analysis(x[:half, :half], levels - 1)
    return x


def synthesis(c, levels=4):
    c, half = c * 0.5, len(c) // 2
    if levels > 1:
        c[:half, :half] = synthesis(c[:half, :half], levels - 1)
    rows, x = np.empty_like(c), np.empty_like(c)
    rows[::2], rows[1::2] = c[:half] + c[half:], c[:half] - c[half:]
    x[:, ::2], x[:, 1::2] = rows[:, :half] + rows[:, half:], rows[:, :half] - rows[:, half:]
    return x


def following(iterates):
    """Return a solver that shows each of the iterates to its callback."""

    def solve(watch):
        for x in iterates():
            watch(x)

    return solve


def least_squares(A, b, x0, term, bounds=None):
    K = aslinearoperator(A)

    def objective(x):
        x = x.astype(np.result_type(x, float))
        return np.linalg.norm(K.matvec(x) - b) ** 2 / 2 + (term(x) if term else 0)

    def ours(watch, **options):
        options = {"prox": term, **options}
        return minimize(LeastSquares(A, b), x0, bounds=bounds, callback=watch, options=options)

    return Case(x0, objective, ours, {}), lambda x: K.rmatvec(K.matvec(x) - b)


def with_prox(A, b, x0, term, shrink, theirs, bounds=None):
    case, gradient = least_squares(A, b, x0, term, bounds)
    for name, loop in (("POGM", loops.pogm), ("FISTA", loops.fista)):
        case.peers[name] = following(partial(loop, gradient, shrink, x0))
    case.peers["pyproximal"] = lambda watch: pyproximal.optimization.primal.ProximalGradient(
        pyproximal.L2(pylops.aslinearoperator(aslinearoperator(A)), b),
        theirs, x0, tau=1.0, niter=10**6, acceleration="fista", callback=watch,
    )  # fmt: skip
    return case


def with_l1(forward, adjoint, b, x0, weight):
    def shrink(v, step):
        if v.dtype.kind == "c":
            return v * (1 - weight * step / np.maximum(abs(v), weight * step))
        return v - v.clip(-weight * step, weight * step)

    A = LinearOperator((b.size, x0.size), forward, adjoint, dtype=x0.dtype)
    return with_prox(A, b, x0, prox.L1(weight), shrink, pyproximal.L1(weight))


def with_variation(A, b, x0, weight, shape, steps, taus, is_positive=False):
    term, grid, K = prox.TotalVariation(weight, shape), loops.Grid(shape), aslinearoperator(A)
    case, gradient = least_squares(A, b, x0, term, Bounds(0, np.inf) if is_positive else None)
    clip = (lambda x: np.maximum(x, 0)) if is_positive else (lambda x: x)
    for k in steps:
        case.peers[f"FISTA, {k} dual steps"] = following(
            lambda k=k: loops.fista(gradient, loops.dual_fista(grid, weight, clip, k), x0)
        )
    for tau in taus:
        peers = {"Chambolle-Pock": partial(loops.primal_dual, K, b)}
        peers |= {"Condat-Vu": partial(loops.condat_vu, gradient)} if tau < 1 else {}
        for name, loop in peers.items():
            case.peers[f"{name}, {tau}"] = following(partial(loop, grid, weight, clip, x0, tau))
    D = (
        pylops.Gradient(shape, kind="forward")
        if len(shape) > 1
        else pylops.FirstDerivative(shape, kind="forward")
    )
    norms = [pyproximal.L21(len(shape), weight), pyproximal.L2(b=b)]
    case.peers["pyproximal"] = lambda watch: pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(0 if is_positive else -np.inf),
        pyproximal.VStack(norms, nn=[D.shape[0], b.size]),
        pylops.VStack([D, pylops.aslinearoperator(K)]),
        x0, taus[-1], 1 / (grid.norm2 + 1.1) / taus[-1], niter=10**6, callback=watch,
    )  # fmt: skip
    return case


def wavelet_deblurring(rng, side, real):
    blur, square = gaussian((side, side), 1.6, real), (side, side)
    b = (blur(picture(side)) + rng.normal(0, 0.01, side**2)).astype(real)
    return with_l1(
        lambda c: blur(synthesis(c.reshape(square))),
        lambda r: analysis(blur(r).reshape(square)).ravel(),
        b, analysis(b.reshape(square)).ravel(), 1e-3,
    )  # fmt: skip


def mri(rng, side, real):
    """Random rows of k-space, and all of its middle."""
    kind, square = np.result_type(real, np.complex64), (side, side)
    rows = np.flatnonzero((rng.random(side) < 0.3) | (abs(fft.fftfreq(side)) < 0.06))

    def forward(c):
        return fft.fft2(synthesis(c.reshape(square)), norm="ortho")[rows].ravel()

    def adjoint(r):
        spectrum = np.zeros(square, r.dtype)
        spectrum[rows] = r.reshape(-1, side)
        return analysis(fft.ifft2(spectrum, norm="ortho")).ravel()

    b = forward(analysis(picture(side) * np.exp(1j * np.linspace(0, 2, side))))
    b = (b + rng.normal(0, 0.01, 2 * b.size).view(complex)).astype(kind)
    return with_l1(forward, adjoint, b, adjoint(b), 0.01)


def spikes(rng, side, real):
    n = fft.next_fast_len(side**2, real=True)
    waves = (fft.rfftfreq(n) / 0.07) ** 2
    echo = filtered((n,), (waves * np.exp(1 - waves)).astype(real))
    b = echo(rng.laplace(size=n) * (rng.random(n) < 0.01)) + rng.normal(0, 0.01, n)
    return with_l1(echo, echo, b.astype(real), np.zeros(n, real), 0.02)


def stars(rng, side, real):
    blur, n = gaussian((side, side), 1.2, real), side**2
    b = blur(rng.pareto(3, n) * (rng.random(n) < 0.04)) + rng.normal(0, 0.005, n)
    return with_prox(
        LinearOperator((n, n), blur, blur, dtype=real), b.astype(real), np.zeros(n, real),
        None, lambda v, _: np.maximum(v, 0), pyproximal.Box(0), Bounds(0, np.inf),
    )  # fmt: skip


def photons(rng, side, real):
    blur, n, floor = gaussian((side, side), 1.3, real), side**2, Bounds(0, np.inf)
    counts = rng.poisson(blur(rng.exponential(500, n) * (rng.random(n) < 0.02)) + 10.0)
    x0, offset = np.full(n, counts.mean()), counts @ (np.log(counts.clip(1)) - 1)

    def both(x):
        rates = blur(x) + 10
        return rates.sum() - counts @ np.log(rates) + offset, blur(1 - counts / rates)

    def solver(method, watch, **options):
        return method(both, x0, jac=True, bounds=floor, callback=watch, options=options)

    peers = {
        "L-BFGS-B": partial(solver, scipy.optimize.minimize, ftol=0, gtol=0),
        "Richardson-Lucy": following(partial(loops.richardson_lucy, blur, counts, 10, x0)),
    }
    return Case(x0, lambda x: both(x)[0], partial(solver, minimize), peers)


def sampler(rng, n, share, real):
    return sp.identity(n, real, "csr")[rng.random(n) < share]


def completion(rng, side, real):
    S, square = sampler(rng, side**2, 0.3, real), (side, side)
    whole = rng.standard_normal((side, 6)) @ rng.standard_normal((6, side))
    b = S @ (whole + rng.normal(0, 0.3, square)).ravel()

    def shrink(v, step):
        left, values, right = np.linalg.svd(v.reshape(square))
        rank = np.count_nonzero(values > 6 * step)
        return (left[:, :rank] * (values[:rank] - 6 * step) @ right[:rank]).ravel()

    terms = prox.Nuclear(6, square), shrink, pyproximal.Nuclear(square, 6)
    return with_prox(S, b, np.zeros(side**2), *terms)


def denoising(rng, side, real):
    b, shape = (picture(side).ravel() + rng.normal(0, 0.08, side**2)).astype(real), (side, side)
    case = with_variation(sp.identity(b.size, real, "csr"), b, b, 0.07, shape, (), (0.03,))
    best = following(partial(loops.accelerated_primal_dual, b, loops.Grid(shape), 0.07))
    case.peers = {"accelerated Chambolle-Pock": best, **case.peers}
    return case


def deblurring(rng, side, real):
    side //= 2
    blur, n = gaussian((side, side), 1.6, real), side**2
    b = (blur(picture(side)) + rng.normal(0, 0.01, n)).astype(real)
    A = LinearOperator((n, n), blur, blur, dtype=real)
    return with_variation(A, b, b, 1e-3, (side, side), (5, 12), (0.8, 3))


def inpainting(rng, side, real):
    side //= 2
    S = sampler(rng, side**2, 0.4, real)
    b = S @ (picture(side).ravel() + rng.normal(0, 0.02, side**2)).astype(real)
    return with_variation(S, b, S.T @ b, 0.015, (side, side), (10, 25), (0.5,))


def tomography(rng, side, real):
    """Each pixel goes whole into the nearest bin of each of 45 views."""
    side //= 2
    places = np.indices((side, side)).reshape(2, -1).T - side / 2
    angles = np.linspace(0, np.pi, 45, endpoint=False)
    bins = (places @ [np.cos(angles), np.sin(angles)] + side).astype(int) + 2 * side * np.arange(45)
    R = sp.csr_array((np.ones(bins.size), (bins.ravel(), np.arange(side**2).repeat(45))))
    R = (R / (1.001 * svds(R, 1, random_state=0)[1][0])).astype(real)
    b = R @ picture(side).ravel()
    b = (b + rng.normal(0, 0.01 * b.mean(), b.size)).astype(real)
    return with_variation(R, b, np.zeros(side**2, real), 5e-4, (side, side), (5,), (5, 12), True)


def staircase(rng, n):
    return rng.standard_normal(n)[np.cumsum(rng.random(n) < 0.004)]


def signal_denoising(rng, side, real):
    n = side**2
    b = (staircase(rng, n) + rng.normal(0, 0.25, n)).astype(real)
    case = with_variation(sp.identity(n, real, "csr"), b, b, 1.5, (n,), (), (0.02,))
    case.peers = {"ADMM": following(partial(loops.tridiagonal_admm, b, 1.5, 30.0)), **case.peers}
    return case


def signal_deblurring(rng, side, real):
    n = fft.next_fast_len(side**2, real=True)
    blur = gaussian((n,), 4.0, real)
    b = (blur(staircase(rng, n)) + rng.normal(0, 0.05, n)).astype(real)
    return with_variation(
        LinearOperator((n, n), blur, blur, dtype=real), b, b, 0.15, (n,), (30,), (0.1,)
    )


KINDS = (
    *(wavelet_deblurring, mri, spikes, stars, photons, completion),
    *(denoising, deblurring, inpainting, tomography, signal_denoising, signal_deblurring),
)
IN_SINGLE = wavelet_deblurring, mri, spikes, stars, deblurring, tomography


def build(kind, seed, size=1, real=np.float64):
    """`size` multiplies the number of variables."""
    return kind(np.random.default_rng(seed), 32 * round(8 * math.sqrt(size)), real)
