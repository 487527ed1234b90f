"""The short loops that people write for imaging. Each yields its iterates without end.

They are for |A| = 1, and take `gradient(x)` and `shrink(v, step)`.
"""

import math

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded


def grown(theta):
    return (1 + math.sqrt(1 + 4 * theta**2)) / 2


def fista(gradient, shrink, x):
    """With the gradient restart."""
    ahead, theta = x, 1.0
    while True:
        old, x = x, shrink(ahead - gradient(ahead), 1.0)
        move = x - old
        theta = 1.0 if np.vdot(ahead - x, move).real > 0 else theta
        ahead, theta = x + (theta - 1) / grown(theta) * move, grown(theta)
        yield x


def pogm(gradient, shrink, x):
    """Kim and Fessler's proximal optimised gradient method, with their gradient restart."""
    descended = argument = mapped = x
    theta = step = 1.0
    while True:
        g = gradient(x)
        first, second = (theta - 1) / grown(theta), theta / grown(theta)
        before, descended = descended, x - g
        argument = descended + first * (descended - before + (argument - x) / step) - second * g
        step = 1 + first + second
        new = shrink(argument, step)
        g += (argument - new) / step
        before, mapped = mapped, x - g
        x, theta = new, 1.0 if np.vdot(g, mapped - before).real > 0 else grown(theta)
        yield x


class Grid:
    """Forward differences on a signal or an image, and the discs of their dual variable."""

    def __init__(self, shape):
        self.shape, self.norm2 = shape, 4 * len(shape)

    def zeros(self, like):
        return np.zeros((len(self.shape), *self.shape), like.dtype)

    def slopes(self, x):
        x, p = x.reshape(self.shape), self.zeros(x)
        for axis, part in enumerate(p):
            along = x.swapaxes(0, axis)
            np.subtract(along[1:], along[:-1], out=part.swapaxes(0, axis)[:-1])
        return p

    def adjoint(self, p):
        x = -p.sum(axis=0)
        for axis, part in enumerate(p):
            x.swapaxes(0, axis)[1:] += part.swapaxes(0, axis)[:-1]
        return x.ravel()

    def project(self, p, radius):
        if len(p) == 1:
            return p.clip(-radius, radius)
        return p * (radius / np.maximum(np.sqrt(np.einsum("k...,k...->...", p, p)), radius))


def dual_fista(grid, weight, clip, steps):
    """Return a prox of total variation that takes a few steps from the last call's dual."""
    state = {}

    def shrink(v, _):
        p = ahead = state.get("p", grid.zeros(v))
        for k in range(steps):
            slopes = grid.slopes(clip(v - grid.adjoint(ahead)) / grid.norm2)
            old, p = p, grid.project(ahead + slopes, weight)
            ahead = p + k / (k + 3) * (p - old)
        state["p"] = p
        return clip(v - grid.adjoint(p))

    return shrink


def condat_vu(gradient, grid, weight, clip, x, tau):
    p, sigma = grid.zeros(x), (1 / tau - 1) / grid.norm2
    while True:
        new = clip(x - tau * (gradient(x) + grid.adjoint(p)))
        p += 1.9 * (grid.project(p + grid.slopes(sigma * (2 * new - x)), weight) - p)
        x = x + 1.9 * (new - x)
        yield new


def primal_dual(A, b, grid, weight, clip, x, tau):
    """Chambolle and Pock's method, over-relaxed, with the data among the dual variables."""
    p, q, sigma = grid.zeros(x), 0 * b, 0.5 / tau
    while True:
        new = clip(x - tau * (A.rmatvec(q) + grid.adjoint(p)))
        mirrored = 2 * new - x
        q += 1.9 * sigma / (1 + sigma) * (A.matvec(mirrored) - b - q)
        p += 1.9 * (grid.project(p + grid.slopes(sigma / grid.norm2 * mirrored), weight) - p)
        x = x + 1.9 * (new - x)
        yield new


def accelerated_primal_dual(b, grid, weight):
    """Their method for a strongly convex objective, here denoising."""
    x, ahead, p, tau = b, b, grid.zeros(b), 1.0
    while True:
        p = grid.project(p + grid.slopes(ahead / (grid.norm2 * tau)), weight)
        old, x = x, (x + tau * (b - grid.adjoint(p))) / (1 + tau)
        fade = (1 + tau) ** -0.5
        ahead, tau = x + fade * (x - old), fade * tau
        yield x


def tridiagonal_admm(b, weight, rho):
    """For denoising a signal."""
    grid, bands = Grid(b.shape), np.outer([-rho, 1 + 2 * rho], np.ones(b.size))
    bands[1, [0, -1]] -= rho
    upper, jumps, dual = cholesky_banded(bands), grid.zeros(b), grid.zeros(b)
    while True:
        x = cho_solve_banded((upper, False), b + rho * grid.adjoint(jumps - dual), False, False)
        relaxed = dual + jumps + 1.8 * (grid.slopes(x) - jumps)
        dual = grid.project(relaxed, weight / rho)
        jumps = relaxed - dual
        yield x


def richardson_lucy(blur, counts, background, x):
    while True:
        x = x * blur(counts / (blur(x) + background))
        yield x
