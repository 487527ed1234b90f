"""SciPy's own tests of L-BFGS-B and SLSQP, run on our method."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

MODULES = {
    "l-bfgs-b": "optimize _basinhopping _dual_annealing lbfgsb_setulb minimize_constrained",
    "slsqp": "slsqp constraint_conversion",
}
TIED_TO_INTERNALS = {
    "test_l_bfgs_b",
    "test_l_bfgs_b_maxiter",
    "test_minimize_l_bfgs_maxls",
    "test_initial_step_scaling",
    # They expect SLSQP's warnings about constraints that we take as they are.
    "test_warn_mixed_constraints",
    "test_warn_ignored_options",
    "test_nested_minimization",  # wants x to be exactly 0, as SLSQP's second step makes it
    "test_list_of_problems",  # wants SLSQP's own choice from a sphere of minima
}


@pytest.mark.parametrize(("method", "least"), [("l-bfgs-b", 60), ("slsqp", 25)])
def test_scipys_tests_pass(tmp_path, method, least):
    here, report = Path(__file__).parent, tmp_path / "report.json"
    modules = [f"scipy.optimize.tests.test_{name}" for name in MODULES[method].split()]
    command = [sys.executable, "-m", "pytest", "-q", "-preroute", "-pno:cacheprovider", "--pyargs"]
    variables = {
        "PYTHONPATH": f"{here}{os.pathsep}{here.parents[1]}",
        "REROUTE_REPORT": str(report),
        "REROUTE_METHOD": method,
    }
    run = subprocess.run(
        command + modules, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
    )
    assert report.exists(), run.stdout + run.stderr
    outcomes = json.loads(report.read_text())
    assert len(outcomes) >= least, run.stdout
    # Older releases also expect SLSQP's warning that it has stepped outside the bounds.
    failures = [
        f"{test}\n{failure}"
        for test, failure in outcomes.items()
        if failure
        and test.split("[")[0].split("::")[-1] not in TIED_TO_INTERNALS
        and not ("stay_within_bounds" in test and "DID NOT WARN" in failure)
    ]
    assert not failures, "\n\n".join(failures)
