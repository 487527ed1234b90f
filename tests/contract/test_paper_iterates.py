"""With a fixed step, the solver is the paper: its iterates, and its bounds."""

import numpy as np
import pytest
from generated import box_qps, lassos, problems, quadratics
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from scipy_restart import minimize

ITERATIONS = 60


def transcription(p, step, q=0.0, momentum="nesterov", restart="gradient"):
    """Return the paper's iterates and restarts, up to the first decision that rounding sways."""
    x = y = p.x0
    theta, age, iterates, restarts = 1.0, 0, [x], []
    for _ in range(ITERATIONS):
        x_next = p.prox(y - step * p.jac(y), step)
        theta_next = max(np.roots([1, theta**2 - q, -(theta**2)]))
        beta = {
            "nesterov": theta * (1 - theta) / (theta**2 + theta_next),
            "constant": (1 - q**0.5) / (1 + q**0.5),
            "greedy": 1,
        }[momentum]
        age += 1
        if restart == "gradient":
            signal, noise = (y - x_next) @ (x_next - x), 1e-18
        elif restart == "function":
            signal, noise = p.objective(x_next) - p.objective(x), 1e-12 * (p.L + p.constant)
        else:
            signal, noise = (1 if age == restart else -1), 0
        if abs(signal) < noise:
            break
        if signal > 0:
            y, theta, age = x_next, 1.0, 0
        else:
            y, theta = x_next + beta * (x_next - x), theta_next
        x = x_next
        iterates.append(x)
        restarts.append(signal > 0)
    return iterates, restarts


def run(p, structured=False, **options):
    options |= {"gtol": 0, "maxiter": ITERATIONS, "return_all": True, "history": True}
    if p.weight or np.isfinite(p.lower):
        own = p.arguments()["options"] or {"projection": lambda v: v.clip(p.lower, p.upper)}
        options |= own
    return minimize(p.structured if structured else p.fun, p.x0, jac=p.jac, options=options)


@pytest.mark.parametrize("restart", ["none", "gradient", "function", 1, 7])
@pytest.mark.parametrize(
    ("momentum", "q"),
    [("nesterov", 0), ("nesterov", 0.03), ("nesterov", 1), ("constant", 0.01), ("greedy", 0)],
)
@given(problems, st.booleans())
def test_iterates_and_restarts_are_the_papers(momentum, q, restart, p, structured):
    scheme = {"step": 0.9 / p.L, "q": q, "momentum": momentum, "restart": restart}
    iterates, restarts = transcription(p, **scheme)
    result = run(p, structured, **scheme)
    assert_allclose(result.allvecs[: len(iterates)], iterates, atol=1e-9)
    assert result.history["restart"][: len(restarts)].tolist() == restarts
    assert (result.npolish, result.nrestart) == (0, result.history["restart"].sum())


@given(lassos())
def test_fista_in_its_own_notation(p):
    x = y = p.x0
    t = 1.0
    for computed in run(p, step=1 / p.L, restart="none").allvecs[1:]:
        x_next, t_next = p.prox(y - p.jac(y) / p.L, 1 / p.L), (1 + (1 + 4 * t**2) ** 0.5) / 2
        x, y, t = x_next, x_next + (t - 1) / t_next * (x_next - x), t_next
        assert_allclose(computed, x, atol=1e-9)


@given(box_qps())
def test_bounds_on_a_quadratic_give_accelerated_projected_gradient(p):
    iterates, _ = transcription(p, 1 / p.L, restart="none")
    options = {"step": 1 / p.L, "restart": "none", "gtol": 0, "maxiter": ITERATIONS}
    assert_allclose(minimize(p.structured, **p.arguments(**options)).x, iterates[-1], atol=1e-9)


@given(problems)
def test_quadratic_rate_bound(p):
    distance2 = ((p.x0 - p.solution) ** 2).sum()
    for k, x in enumerate(run(p, step=1 / p.L, restart="none").allvecs[1:], 1):
        assert p.excess(x) <= 2 * p.L * distance2 / (k + 1) ** 2 + 1e-13 * p.L


@pytest.mark.parametrize("momentum", ["nesterov", "constant"])
@given(quadratics())
def test_linear_rate_bound(momentum, p):
    q, distance2 = min(p.mu / p.L, 1), ((p.x0 - p.solution) ** 2).sum()
    iterates = run(p, step=1 / p.L, q=q, momentum=momentum, restart="none").allvecs
    for k, x in enumerate(iterates):
        assert p.excess(x) <= p.L * ((1 - q**0.5) ** k * distance2 + 1e-13)
