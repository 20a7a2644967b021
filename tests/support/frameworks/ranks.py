"""A tuning script that every rank runs, as `python -m ... FOLDER CASE...`.

For each case, each rank writes what it has trained and what its study then holds.
"""

import json
import os
import sys
from pathlib import Path

import lazygp_jax as lgp
from tests.support.frameworks.task import Watch

RATES = [1.0, 0.5, 0.25]  # the second is stopped at step 3, and the third is paused there
UNUSABLE = 0.0


def lightning(watch, rate, strategy="ddp"):
    from tests.support.frameworks import with_lightning

    with_lightning.fit(watch, rate, devices=2, strategy=strategy)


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


if __name__ == "__main__":
    for case in sys.argv[2:]:
        tune(Path(sys.argv[1]), case)
