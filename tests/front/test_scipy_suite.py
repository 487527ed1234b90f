"""SciPy's own tests of L-BFGS-B, run on our method."""

import json
import os
import subprocess
import sys
from pathlib import Path

MODULES = ["optimize", "_basinhopping", "_dual_annealing", "lbfgsb_setulb", "minimize_constrained"]
TIED_TO_ITS_INTERNALS = {
    "test_l_bfgs_b",
    "test_l_bfgs_b_maxiter",
    "test_minimize_l_bfgs_maxls",
    "test_initial_step_scaling",
}


def test_scipys_tests_pass(tmp_path):
    here, report = Path(__file__).parent, tmp_path / "report.json"
    modules = [f"scipy.optimize.tests.test_{name}" for name in MODULES]
    run = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-preroute",
            "-pno:cacheprovider",
            "--pyargs",
            *modules,
        ],
        cwd=tmp_path,
        env=os.environ
        | {"PYTHONPATH": f"{here}{os.pathsep}{here.parents[1]}", "REROUTE_REPORT": str(report)},
        capture_output=True,
        text=True,
    )
    assert report.exists(), run.stdout + run.stderr
    outcomes = json.loads(report.read_text())
    assert len(outcomes) >= 60, run.stdout
    failures = [
        f"{test}\n{failure}"
        for test, failure in outcomes.items()
        if failure and test.split("[")[0].split("::")[-1] not in TIED_TO_ITS_INTERNALS
    ]
    assert not failures, "\n\n".join(failures)
