"""Progress as plain lines, which read alike in a terminal, a notebook and a log file."""

from __future__ import annotations

from scipy.optimize import OptimizeResult

from .._core.iterate import Iterate
from .._core.plan import Plan
from .._core.vectors import largest


class Progress:
    """Prints iterations 1 to 10, then 20, 30 ... 100, then 200, 300 ..., and the ending."""

    def __init__(self, plan: Plan) -> None:
        self.nrestart = self.npolish = 0
        print(plan)
        print(f"{'iter':>7} {'objective':>17} {'optimality':>11} {'step':>9}  since last line")

    @staticmethod
    def is_due(nit: int) -> bool:
        return len(str(nit).rstrip("0")) == 1

    def show(self, nit: int, value: float, iterate: Iterate, nrestart: int, npolish: int) -> None:
        counts = {"restart": nrestart - self.nrestart, "polish": npolish - self.npolish}
        self.nrestart, self.npolish = nrestart, npolish
        marks = [name if k == 1 else f"{name} x{k}" for name, k in counts.items() if k]
        line = f"{nit:7d} {value:17.10e} {largest(iterate.residual):11.2e} {iterate.step:9.2e}"
        print(f"{line}  {', '.join(marks)}".rstrip(), flush=True)

    @staticmethod
    def finish(result: OptimizeResult) -> None:
        print(
            f"{result.nit} iterations ({result.nrestart} restarts, {result.npolish} polish steps), "
            f"{result.nfev} evaluations, objective {result.fun:.10e}\n{result.message}",
            flush=True,
        )
