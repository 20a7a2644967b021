"""Worker processes, with real training code in them."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import lazygp_jax as lgp
from tests.support.shell import is_running, wait_until


def new_study(**more):
    space = {"x": lgp.Float(0, 1)}
    return lgp.Study(space, direction="minimize", seed=0, strategy="random", **more)


TRAINING = """
import io, json, multiprocessing, pickle, torch, lazygp_jax as lgp
from concurrent.futures import ProcessPoolExecutor

class Net(torch.nn.Linear):
    pass

class Data(torch.utils.data.Dataset):
    def __len__(self): return 8
    def __getitem__(self, i): return torch.ones(2) * i

def square(x):
    return x * x

def train(params):
    torch.backends.cudnn.benchmark = True
    net = Net(2, 1)
    assert torch.jit.script(net)(torch.ones(2)).shape == (1,)
    for batch in torch.utils.data.DataLoader(Data(), 4, num_workers=1, persistent_workers=True):
        loss = net(batch).square().mean()
        loss.backward()
        lgp.report(loss)
    torch.save(net, file := io.BytesIO())
    assert type(torch.load(io.BytesIO(file.getvalue()), weights_only=False)) is Net
    with open("net.pickle", "wb") as file:
        pickle.dump(net, file)
    with ProcessPoolExecutor(1) as pool:
        assert pool.submit(square, 3).result() == 9
    return {"loss": loss, "threads": torch.get_num_threads()}

if __name__ == "__main__":
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction={"loss": "minimize"})
    study.optimize(train, 3, n_parallel=2)
    study.optimize(lambda params: torch.ones((), device="meta"), 1)
    assert type(pickle.load(open("net.pickle", "rb"))) is Net
    print(json.dumps([(t.state, t.step, t.metrics.get("threads")) for t in study.trials]))
"""

FITTING = """
import multiprocessing, lazygp_jax as lgp

def square(x):
    return x * x

def fit(params):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.map(square, [3]) == [9]
    from sklearn import datasets, linear_model, model_selection
    model, data = linear_model.RidgeClassifier(params["x"]), datasets.load_iris(return_X_y=True)
    return model_selection.cross_val_score(model, *data, n_jobs=2).mean()

if __name__ == "__main__":
    study = lgp.Study({"x": lgp.Float(0.1, 1)}, direction="maximize")
    study.optimize(fit, 1, n_parallel=2)
    print(study.best.value)
"""


def run_script(folder, text):
    (folder / "script.py").write_text(text)
    variables = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, env=variables, capture_output=True, timeout=250
    )
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


def test_pytorch_loads_data_saves_models_and_shares_the_cpus(tmp_path):
    import joblib

    share = max(1, joblib.cpu_count() // 2)
    assert run_script(tmp_path, TRAINING) == [["complete", 2, share]] * 3 + [["failed", None, None]]


def test_scikit_learn_runs_its_own_processes_which_hold_nothing_up(tmp_path):
    assert run_script(tmp_path, FITTING) > 0.7  # its idle processes would stay for 300 s


CACHING = """
import dataclasses, enum, functools, json, lazygp_jax as lgp

class Split(enum.Enum):
    TRAIN = 1

@dataclasses.dataclass(frozen=True)
class Data:
    split: Split

    @functools.cached_property
    def size(self):
        return factorial(3)

@functools.lru_cache(maxsize=8)
def factorial(n):
    return n * factorial(n - 1) if n else 1

@functools.cache
def load(split):
    return Data(split)

def train(params):
    return load(Split.TRAIN).size + load.cache_info().hits

del __spec__  # as under pdb
study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize")
study.optimize(train, 3, trial_timeout=100)
print(json.dumps([trial.value or trial.reason for trial in study.trials]))
"""


def test_a_scripts_caches_reach_a_worker_and_last_there(tmp_path):
    assert run_script(tmp_path, CACHING) == [6, 7, 8]


FLAX = """
import dataclasses, json, jax, optax, lazygp_jax as lgp
from flax import linen as nn, nnx, serialization, struct
from flax.training import train_state

class State(train_state.TrainState):
    batch_stats: dict
    epochs: int = struct.field(pytree_node=False, default=3)

@struct.dataclass
class Batch:
    x: float
    size: int = struct.field(pytree_node=False, default=2)

@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Metrics:
    loss: float
    name: str = dataclasses.field(metadata={"static": True})

@jax.tree_util.register_pytree_node_class
class Box:
    def __init__(self, value): self.value = value
    def tree_flatten(self): return (self.value,), None
    @classmethod
    def tree_unflatten(cls, _, leaves): return cls(*leaves)

class MLP(nn.Module):
    width: int = 2
    @nn.compact
    def __call__(self, x): return nn.Dense(self.width)(x)

class Scale(nnx.Module):
    def __init__(self): self.factor = nnx.Param(1.0)

@jax.custom_vjp
def clipped(x): return x
clipped.defvjp(lambda x: (x, None), lambda _, slope: (slope / 4,))

@jax.jit
def step(batch): return jax.grad(clipped)(batch.x) * batch.size

BATCH = Batch(1.0)

def train(params):
    weights = jax.eval_shape(MLP(3).init, jax.random.key(0), jax.numpy.ones(2))
    state = State.create(apply_fn=None, params=weights, tx=optax.sgd(1), batch_stats={"mean": 0})
    tree = [state.replace(epochs=5), BATCH, Metrics(1, "a"), Box(1), Scale()]
    tree = jax.tree.map(lambda leaf: leaf, tree)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
    saved = serialization.to_state_dict(tree[:2])
    names = [*paths, *saved["0"], *saved["1"]]
    return dict.fromkeys(names, tree[0].epochs) | {"loss": step(BATCH).item()}

study = lgp.Study({"x": lgp.Float(0, 1)}, direction={"loss": "minimize"})
study.optimize(train, 2, trial_timeout=200)
print(json.dumps([train({}), *(trial.metrics or trial.traceback for trial in study.trials)]))
"""


def test_a_scripts_flax_and_jax_classes_work_in_a_worker_as_they_do_alone(tmp_path):
    alone, first, second = run_script(tmp_path, FLAX)
    assert first == alone and second == alone
    assert (alone["loss"], alone["[0].batch_stats['mean']"], alone["[2].loss"]) == (0.5, 5, 5)


def hanging(folder):
    def objective(params):
        if params["x"] == 0:
            daemon = f"setsid sleep 600 & echo $! > {folder}/daemon"
            subprocess.run(["sh", "-c", daemon])
            (folder / "worker").write_text(str(os.getpid()))
            lgp.report(5.0)
            time.sleep(600)
        return params["x"]

    return objective


@pytest.mark.parametrize("on_executor", [False, True])
def test_a_hung_trial_fails_with_all_that_it_started_and_the_others_go_on(tmp_path, on_executor):
    study = new_study()
    study.enqueue({"x": 0})
    with ThreadPoolExecutor(1) as pool:
        executor = pool if on_executor else None
        study.optimize(hanging(tmp_path), 2, trial_timeout="1.5s", executor=executor)
    hung, other = study.trials
    assert (hung.state, hung.curve, other.state) == ("failed", [(1, 5)], "complete")
    assert "time limit" in hung.reason
    assert not any(
        is_running((tmp_path / name).read_text().strip()) for name in ("daemon", "worker")
    )


DRIVER = """
import ctypes, os, pathlib, subprocess, sys, time, lazygp_jax as lgp
folder = pathlib.Path(sys.argv[1])
def objective(params):
    child = subprocess.Popen(["sleep", "600"], start_new_session=True)
    (folder / f"pids{params['x']}").write_text(f"{os.getpid()} {child.pid}")
    if params["x"] == 0:
        ctypes.PyDLL(None).sleep(600)  # with the interpreter's lock held
    while not (folder / "go").exists():
        time.sleep(0.01)
    return 0.25
lgp.Study.load(folder).optimize(objective, 2, n_parallel=2)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_workers_end_with_the_tuning_process_and_a_finished_result_is_kept(tmp_path, number):
    study = new_study(directory=tmp_path)
    study.enqueue({"x": 0}), study.enqueue({"x": 1})
    driver = subprocess.Popen([sys.executable, "-c", DRIVER, tmp_path])

    def pids():
        return " ".join(path.read_text() for path in tmp_path.glob("pids*")).split()

    try:
        wait_until(lambda: len(pids()) == 4)
        driver.send_signal(signal.SIGSTOP)  # so that it cannot record the result itself
        (tmp_path / "go").touch()
        wait_until(lambda: list(tmp_path.glob("results/*.json")))
        driver.send_signal(number), driver.send_signal(signal.SIGCONT)
        driver.wait(60)
    finally:
        driver.kill()
    wait_until(lambda: not any(map(is_running, pids())))
    assert [(trial.state, trial.value) for trial in study.trials] == [
        ("lost", None),
        ("complete", 0.25),
    ]
    assert not list(tmp_path.glob("results/*"))


def test_each_running_trial_has_its_own_gpu_among_the_visible_ones(tmp_path, monkeypatch):
    def objective(params):
        (tmp_path / str(params["x"])).touch()
        while len(list(tmp_path.iterdir())) < 3:
            time.sleep(0.01)
        return int(os.environ["CUDA_VISIBLE_DEVICES"])

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "7,4,5")
    study = new_study()
    study.optimize(objective, 5, n_parallel=3, gpus=[2, 0, 2])
    assert sorted(trial.value for trial in study.trials[:3]) == [5, 5, 7]
    assert all(trial.value == int(trial.notes["gpu"]) for trial in study.trials)
    for wrong, said in [([3], "no GPU 3"), ("0,1", "list of GPU"), ([0], "repeat a GPU")]:
        with pytest.raises(ValueError, match=said):
            study.optimize(objective, 1, n_parallel=2, gpus=wrong)
