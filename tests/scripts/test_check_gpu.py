import subprocess
import sys
from pathlib import Path

import jax
import pytest

SCRIPT = Path(__file__).parents[2] / "scripts/check_gpu.py"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        "jax.default_backend() != 'cpu'", reason="run scripts/check_gpu.py itself on this machine"
    ),
]


def checked(*flags):
    done = subprocess.run([sys.executable, SCRIPT, *flags], capture_output=True, text=True)
    return done.returncode, done.stdout


def test_its_checks_run_on_a_cpu():
    code, said = checked("--platform=cpu", "--width=4", "--epochs=2")
    assert code == 0 and [line.split()[0] for line in said.splitlines()] == ["ok"] * 4, said


def test_a_cpu_does_not_pass_for_a_gpu():
    code, said = checked("--only=memory")
    assert code == 1 and f"default device is a {jax.default_backend()}" in said
