import json
import subprocess
import sys

import shoemodel as sm
from tests.examples import example_environment


def test_the_demo_does_the_whole_job(tmp_path):
    command = [sys.executable, "-m", "shoemodel", "demo", "-o", str(tmp_path), "--json"]
    environment = example_environment()
    result = json.loads(subprocess.check_output(command, env=environment))
    assert result["converged"]
    assert result["kind"] == "estimate"
    support = sm.load_fit(tmp_path / "fit.nc").support
    assert result["score"] > 1.3 * support.size / support.sum()
    assert all((tmp_path / name).stat().st_size for name in ("report.html", "scan.png"))
    assert result["case"]["paired"] == 6 and result["case"]["likelihood_ratio"]["log10_lr"] > 3
