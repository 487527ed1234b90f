"""Problems of optimal control and design at 400 to 3000 variables, with sparse Jacobians."""

import time
from functools import partial

from scipy_restart import minimize

from ..harness import start, timed
from ..problems.control import cam, chain, electrons, rocket, steering


def main():
    args = start(__doc__, seconds={"type": float, "default": 4.0, "help": "for each problem"})
    for build in (b for b in (steering, chain, rocket, cam, electrons) if args.only in b.__name__):
        for n in (400, 1000, 3000)[: 2 if build is electrons else 3]:
            (problem, about), end = build(n), time.process_time() + args.seconds

            def watch(x, end=end):
                if time.process_time() > end:
                    raise StopIteration

            seconds, r = timed(partial(minimize, **problem, jac=True, callback=watch))
            print(
                f"{build.__name__:10}{n:5} status {r.status:2}{r.nit:5} steps{seconds:6.1f} s",
                f" {r.fun:.6f}, about {about:.5f}",
                flush=True,
            )
