"""The soak script runs, and its audit notices what it is there to notice."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = Path(__file__).parents[2] / "scripts"
AUDIT = """
import pathlib, sys, soak
_, faults = soak.audit(pathlib.Path(sys.argv[1]), soak.Kills())
print(*filter(faults.get, faults))
"""


def test_a_short_soak_and_a_forged_ledger(tmp_path):
    flags = ["--kills=4", "--writers=4", "--length=0.3", "--pause=0.05", f"--directory={tmp_path}"]
    done = subprocess.run([sys.executable, SCRIPTS / "soak.py", *flags], capture_output=True)
    assert b"results doubled: 0" in done.stdout and b"processes left: 0" in done.stdout, done

    (tmp_path / "ledger").write_text("712345.25 0 1 2 3\n754321.25 0 4 5 6\n")  # trial 7, twice
    said = subprocess.check_output([sys.executable, "-c", AUDIT, tmp_path], cwd=SCRIPTS, text=True)
    assert said == "results lost results doubled results that no evaluation gave\n"
