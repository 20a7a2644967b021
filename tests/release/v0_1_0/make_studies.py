"""Made `studies/` with release 0.1.0 (commit 7851e12). `storing.py` says how to run it."""

import functools
import subprocess
import sys
import time
from pathlib import Path

import lazygp_jax as lgp
from tests.release import storing

ROOT = Path(__file__).with_name("studies")
lazygp = functools.partial(storing.lazygp, ROOT)
TRAIN = """\
x=${1#*=}
case $LAZYGP_TRIAL in 1) echo broken; exit 3;; 2) kill -TERM $PPID; sleep 9;; esac
awk -v x="$x" 'BEGIN { print "RESULT=" 0 - (x - 0.3) ^ 2; print "GRAD:x=" 0.6 - 2 * x }'
"""


def from_python():
    space = {
        "lr": lgp.Float(1e-4, 1, log=True),
        "layers": lgp.Int(2, 8, step=2),
        "batch": [16, 32],
        "act": ["relu", None, True],
    }
    study = lgp.Study(
        space, direction="minimize", seed=3, directory=ROOT / "python", prior=[{"lr": 0.01}], xi=0.1
    )
    study.optimize(lambda p: (p["lr"] + p["layers"], {"lr": 1.0}), 8, progress=False)
    failed, lost, _running = study.ask(3)
    study.tell(failed, state="failed", reason="out of memory")
    study.tell(lost, state="lost", reason="the node failed")
    study.add({"lr": 0.5, "layers": 2, "batch": 16, "act": None}, 2.5)
    study.enqueue({"layers": 6})


def from_the_command():
    (ROOT / "prior.csv").write_text("x\n0.4\n")
    params = ["--param", "x:float:0:1", "--param", "act:discrete:tanh:relu"]
    lazygp(
        "init", "-C", "command", *params, "--seed=5", "--prior=prior.csv", "sh", "-c", TRAIN, "-"
    )
    (ROOT / "prior.csv").unlink()
    lazygp("run", "-C", "command", "--n_iter", 8)
    lazygp("delete", "-C", "command", 4)
    lazygp("run-single", "-C", "command")  # it finishes, and nothing collects it
    time.sleep(3)
    for path in (ROOT / "command/jobs").iterdir():
        if path.suffix != ".report":  # the others hold absolute paths
            path.unlink()


if __name__ == "__main__":
    if sys.argv[1:] == ["python"]:  # a process of its own, which leaves a trial running
        sys.exit(from_python())
    storing.start(ROOT, "0.1.0")
    subprocess.run([sys.executable, __file__, "python"], check=True)
    from_the_command()
    storing.finish(ROOT)
