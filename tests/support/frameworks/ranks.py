"""A tuning script that every rank runs, as `python -m ... FOLDER CASE...`.

For each case, each rank writes what it has trained and what its study then holds.
"""

import gc
import json
import os
import sys
from pathlib import Path

import lazygp_jax as lgp
from lazygp_jax.runners.functions import team
from tests.support.frameworks.task import Watch
from tests.support.shell import wait_until

RATES = [1.0, 0.5, 0.25]  # the slower two are paused at step 3, and the last is resumed
UNUSABLE = 0.0


def lightning(watch, rate):
    from tests.support.frameworks import with_lightning

    with_lightning.fit(watch, rate, devices=2, strategy="ddp")


def transformers(watch, rate):
    from tests.support.frameworks import with_transformers

    more = {"per_device_train_batch_size": 2, "ddp_backend": "gloo"}
    with_transformers.fit(watch, rate, **more)


def own_loop(watch, rate):
    import torch

    if not torch.distributed.is_initialized():
        torch.distributed.init_process_group("gloo")
    for fold in lgp.folds(range(1, 7)):
        total = torch.tensor(rate * fold)
        torch.distributed.all_reduce(total)
        watch.see(fold, total)
        if torch.distributed.get_rank() == 0:
            lgp.report(total)


def ends_the_slow(curve, history):
    return curve.steps[-1] == 3 and curve.params["rate"] < 1


def resumes_the_slowest(history, outlook):
    paused = history.paused.keys() - outlook.busy
    return 2 if 2 in paused else None


def tune(folder, case):
    job, trained = globals()[case], []

    def objective(params):
        watch = Watch(ours=True)
        job(watch, 1 / (1 / params["rate"]))
        trained.append([lgp.current().id, params["rate"], [step for step, _ in watch.seen]])

    ends_the_slow.choose = resumes_the_slowest
    more = {"max_steps": 6, "stopping": ends_the_slow, "resumable": True}
    study = lgp.Study({"rate": lgp.Float(0, 1)}, direction="minimize", **more)
    if os.getenv("LOCAL_RANK", "0") == "0":
        for rate in [*RATES, UNUSABLE]:
            study.enqueue({"rate": rate})
    study.optimize(objective, 4, progress=False)
    trials = [[t.state, t.curve, str(t.directory)] for t in study.trials]
    found = {"trained": trained, "trials": trials, "best": study.best.params}
    (folder / f"{case}-{os.environ['LOCAL_RANK']}.json").write_text(json.dumps(found))


def refusal(objective, **how):
    study = lgp.Study({"rate": lgp.Float(0.1, 1)}, direction="minimize", max_steps=6)
    try:
        study.optimize(objective, 2, progress=False, **how)
    except (RuntimeError, ValueError) as error:
        return str(error)
    return study.trials[-1].reason


def with_another_launcher():
    run_id = os.environ.pop("TORCHELASTIC_RUN_ID")
    found = refusal(lambda params: transformers(Watch(ours=True), params["rate"]))
    os.environ["TORCHELASTIC_RUN_ID"] = run_id
    return found


def fails_on(rank, flag):
    """The other rank waits, as it would in a collective, until the failure has been named."""

    def objective(params):
        if os.environ["RANK"] == str(rank):
            raise MemoryError
        wait_until(flag.exists)
        return 0.0

    found = refusal(objective)
    flag.touch()
    return found


def mistakes(folder):
    team._SECONDS_TO_FAIL_TOGETHER = 0.5
    found = [fails_on(1, folder / "rank 1 failed")]
    if os.environ["RANK"] == "1":
        refusal(lambda params: 0.0)  # the rest of rank 0's call
    found.append(fails_on(0, folder / "rank 0 failed"))
    if os.environ["RANK"] == "1":
        found.append(refusal(len, n_parallel=2))
    return found


if __name__ == "__main__":
    gc.disable()  # the imports are quicker
    folder, cases = Path(sys.argv[1]), sys.argv[2:]
    is_torchrun = "TORCHELASTIC_RUN_ID" in os.environ
    refusals = [with_another_launcher()] if is_torchrun else []
    for case in cases:
        tune(folder, case)
    if is_torchrun:
        refusals += mistakes(folder)
        (folder / f"refusals-{os.environ['RANK']}.txt").write_text("\n".join(map(str, refusals)))
