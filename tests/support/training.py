"""A run that deserves to be stopped, and a study that will stop it."""

import lazygp_jax as lgp

# It takes a second to save, and needs its child meanwhile, as PyTorch does a DataLoader's.
HOPELESS = """
import os, pathlib, signal, subprocess, sys, time
loader = subprocess.Popen(["sleep", "600"])
pathlib.Path("started-loader").write_text(str(loader.pid))

def save(*_):
    time.sleep(1)
    found = "the loader lives" if loader.poll() is None else "the loader has died"
    pathlib.Path(f"saved-{os.environ['LAZYGP_TRIAL']}").write_text(found)
    sys.exit(0)

signal.signal(signal.SIGTERM, save)
for step in range(3):
    print("RESULT:size=7")
    print("RESULT=9")
time.sleep(60)
"""


def init_with_a_good_run(lazygp, program, *flags):
    """A run that is worse than 1 at its second step is then stopped."""
    rule = ["--max_steps=6", "--stopping=halving", "--grace_steps=1", "--direction=minimize"]
    lazygp("init", "--param=x:float:0:1", "--random_search_only", *rule, *flags, program)
    study = lgp.Study.load(lazygp.study)
    curve = [(step, 1) for step in range(1, 7)]
    study.add_all([{"params": {"x": 0}, "value": 1, "curve": curve}])
    return study
