"""One training run with checkpoints, as a function and as a program, and what is expected of it."""

import os
import signal

import lazygp_jax as lgp

# It saves every fifth step. At step 14 it does `hook`, once.
PROGRAM = """
x=${{1#*=}}; cd "$LAZYGP_DIRECTORY"; echo "$LAZYGP_STEP" >> starts
for step in $(seq $(($(cat saved 2>/dev/null) + 1)) 20); do
    echo "$step" >> ledger; echo "STEP=$step RESULT=$((x + 100 - step))"
    [ $((step % 5)) = 0 ] && echo "$step" > saved
    if [ "$step" = 14 ] && [ ! -e hit ]; then touch hit; {hook}; fi
done; true
"""
WAIT = "for _ in $(seq 1500); do sleep 0.1; done"
# Its first run waits at step 2 to be paused, and takes a moment to save.
PAUSING = f"""
cd "$LAZYGP_DIRECTORY"; echo "$LAZYGP_STEP" >> starts
trap 'sleep 0.5; echo 2 > saved; exit 0' TERM
for step in $(seq $(($(cat saved 2>/dev/null) + 1)) 20); do
    echo "$step" >> ledger; echo "RESULT=$((100 - step))"
    [ "$step" = 2 ] && {WAIT}
done; true
"""
CURVE = [(step, 100 - step) for step in range(1, 21)]


class PauseOnce:
    """Pauses each run at step 2, and resumes it as soon as it may."""

    def __call__(self, curve, history):
        return curve.steps[-1] == 2

    def choose(self, history, outlook):
        return min(history.paused.keys() - outlook.busy, default=None)


def new(directory, **settings):
    usual = {"max_steps": 20, "stopping": "none", "strategy": "random", "seed": 0}
    usual |= {"grace_steps": 1} if settings else {}
    settings = usual | {"directory": directory, "resumable": True} | settings
    return lgp.Study({"x": lgp.Int(0, 0)}, direction="minimize", **settings)


def note(folder, name, number):
    with (folder / name).open("a") as file:
        print(number, file=file)


def numbers(path):
    return list(map(int, path.read_text().split())) if path.exists() else []


def train(params):
    """As PROGRAM, with steps that it does not name, and also saving at step 2."""
    folder = lgp.current().directory
    note(folder, "starts", lgp.current().step)
    for step in range(max(numbers(folder / "saved"), default=0) + 1, 21):
        note(folder, "ledger", step)
        if step % 5 == 0 or step == 2:
            note(folder, "saved", step)
        yield 100 - step
        if step == 14 and not (folder / "hit").exists():
            (folder / "hit").touch()
            os.kill(os.getpid(), signal.SIGKILL)


def check(study, starts, repeated=(11, 12, 13, 14)):
    [trial] = study.trials
    assert (trial.id, trial.state, trial.value, trial.curve) == (0, "complete", 80, CURVE), trial
    assert numbers(trial.directory / "starts") == starts
    assert sorted(numbers(trial.directory / "ledger")) == sorted([*range(1, 21), *repeated])
