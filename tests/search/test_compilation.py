import functools
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

import lazygp_jax as lgp
from lazygp_jax import gp
from lazygp_jax.acquisition import functions
from lazygp_jax.bo import criteria, proposal
from lazygp_jax.bo.surrogate import Evidence
from lazygp_jax.gp import kernels
from lazygp_jax.runtime import background, executables, isolation, step_keys, step_store
from lazygp_jax.runtime.jit import quick_jit

X = np.array([[0.0], [0.5], [2.0]])
RBF = np.exp(-0.5 * (X - X.T) ** 2)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LAZYGP_COMPILE_CACHE", str(tmp_path / "cache"))
    with isolation.own_settings(isolation.find_device("cpu"), np.dtype(float), 0):
        yield tmp_path / "cache"


def entries(cache):
    return sorted(cache.glob("*.lazygp-step"))


def covariance(family="rbf", x=X):
    """As in a new process: the result, and what JAX had to do for it."""
    work = set()

    def note(event, seconds, **_):
        work.add(event.rpartition("/")[2])

    executables.compiler_options("cpu")
    jax.monitoring.register_event_duration_secs_listener(note)
    real = serialize_executable.deserialize_and_load
    try:
        with mock.patch.object(serialize_executable, "deserialize_and_load", wraps=real) as load:
            found = quick_jit(kernels.covariance)(gp.Kernel(family=family), x, x)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    if "backend_compile_duration" in work or not load.called:
        return np.asarray(found), "compiled"
    return np.asarray(found), "traced" if work else "loaded"


def work():
    found, done = covariance()
    np.testing.assert_allclose(found, RBF, rtol=1e-12)
    return done


def test_a_step_is_loaded_only_for_the_same_call(cache):
    assert [work(), work()] == ["compiled", "loaded"]
    assert covariance("matern32")[1] == covariance(x=X[:2])[1] == "compiled"
    assert covariance(x=X.astype("float32"))[0].dtype == "float32"
    assert (cache.stat().st_mode & 0o777, entries(cache)[0].stat().st_mode & 0o777) == (
        0o700,
        0o600,
    )


@pytest.mark.parametrize(
    ("owner", "name", "value", "expected"),
    [
        (jax, "__version__", "9.9", "compiled"),
        (step_keys, "_processor", lambda: ["flags: sse2"], "compiled"),
        (executables, "_QUICK_ON_CPU", {}, "compiled"),
        (executables, "SOURCES", "edited", "traced"),
        (step_keys, "SOURCES_AT_IMPORT", "edited", "traced"),
    ],
)
def test_the_key_covers(cache, monkeypatch, owner, name, value, expected):
    monkeypatch.setattr(step_keys, "_installation", step_keys._installation.__wrapped__)
    work()
    monkeypatch.setattr(owner, name, value)
    assert work() == expected


def test_one_step_serves_arguments_of_every_type(cache):
    step = quick_jit(kernels.covariance)
    for dtype in ("float32", "float64"):
        for scale in (2, 2.0, np.float32(2), np.float64(2), jnp.array(2.0), np.full(1, 2.0)):
            arguments = gp.Kernel(scale, family="rbf"), X.astype(dtype), X.astype(dtype)
            found = step(*arguments)
            assert found.dtype == jax.eval_shape(kernels.covariance, *arguments).dtype
            np.testing.assert_allclose(found, RBF**0.25, rtol=1e-6)


@pytest.mark.parametrize("damaged", [False, True])
def test_a_preloaded_program_is_used_and_a_damaged_one_is_compiled(cache, monkeypatch, damaged):
    work()
    program = step_keys.programs_used[-1]
    if damaged:
        step_store.find().write(program, b"no program")
    monkeypatch.setattr(step_keys, "programs_used", [])
    monkeypatch.setattr(executables, "_preloading", {})
    executables.preload(step_store.find(), [program], isolation.find_device("cpu"), "float64")
    assert bool(executables._preloading[program].exception()) == damaged
    with mock.patch.object(executables, "_deserialised", return_value=None) as load:
        work()
    assert load.called == damaged and not executables._preloading


@pytest.mark.parametrize("users", ["pass", "gc.disable()", "gc.freeze()"])
def test_the_import_leaves_the_collector_as_it_was(users):
    code = f"""
import gc
from lazygp_jax.runtime import imports
{users}
before = gc.isenabled(), gc.get_freeze_count() > 0
try:
    with imports.uncollected():
        import no_such_module
except ImportError:
    assert (gc.isenabled(), gc.get_freeze_count() > 0) == before
"""
    subprocess.run([sys.executable, "-c", code], check=True)


LAPACK = """
import sys, threading, numpy as np
from lazygp_jax.runtime import blas, lapack
BEFORE
found = {library.filepath for library in blas.libraries().lib_controllers}
with lapack.bindings():
    addresses = __import__("importlib").import_module("scipy.linalg.cython_lapack").__pyx_capi__
print("scipy.linalg" in sys.modules)
import scipy.linalg
assert scipy.linalg.cython_lapack.__pyx_capi__ == addresses and scipy.linalg.cython_blas
assert {library.filepath for library in blas.libraries.__wrapped__().lib_controllers} == found
assert np.allclose(scipy.linalg.expm(np.eye(2)), np.e * np.eye(2))
"""


@pytest.mark.parametrize(
    ("before", "has_package"),
    [
        ("", False),
        ("import scipy.linalg", True),
        ("threading.Thread(target=threading.Event().wait, daemon=True).start()", True),
        ("lapack._BINDINGS += ('scipy.linalg.moved_away',)", True),
    ],
    ids=["alone", "imported", "threads", "another layout"],
)
def test_lapack_loads_without_its_package_which_is_whole_afterwards(before, has_package):
    command = [sys.executable, "-c", LAPACK.replace("BEFORE", before)]
    assert subprocess.check_output(command, text=True) == f"{has_package}\n"


def test_an_edit_to_the_code_changes_its_digest(tmp_path, monkeypatch):
    shutil.copytree(step_keys.PACKAGE, tmp_path / "copy")
    monkeypatch.setattr(step_keys, "PACKAGE", tmp_path / "copy")
    before = step_keys.sources()
    with open(tmp_path / "copy/gp/kernels.py", "a") as file:
        file.write("VALUE = -2\n")
    assert step_keys.sources() != before


def test_jaxs_own_cache_does_not_spoil_an_entry(cache):
    assert jax.config.jax_compilation_cache_dir
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        work()
        shutil.rmtree(cache)
        assert [work(), work()] == ["compiled", "loaded"]
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def test_a_users_functions_are_never_mistaken_for_each_other_or_for_ours(cache):
    def kernel(power):
        return lambda a, b: jnp.exp(-power * jnp.sum((a - b) ** 2))

    for power in (1, 2):
        np.testing.assert_allclose(covariance(kernel(power))[0], RBF ** (2 * power), atol=1e-9)
    assert not entries(cache)

    @functools.wraps(functions.log_expected_improvement)
    def lookalike(mean, variance, best):
        return jnp.full_like(mean, 7.0)

    state = gp.init(gp.Kernel(), X, X[:, 0])
    outputs = proposal.Outputs([state], [Evidence(X[:, 0], 3, None)])
    ours, theirs = (
        quick_jit(proposal.inspect)(outputs, criteria.Improvement(functions.bound(f)), X + 0.1)[1]
        for f in (functions.log_expected_improvement, lookalike)
    )
    # A constant score is a tie with the best everywhere, which is 0 on the criteria's scale.
    assert len(entries(cache)) == 2 and (ours < 0).all() and (theirs == 0).all()


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped", "pipe", "gone"])
@pytest.mark.parametrize("which", [min, max])
def test_a_damaged_entry_costs_only_time(cache, damage, which):
    work()
    path = which(entries(cache), key=lambda p: p.stat().st_size)
    [other], content = set(entries(cache)) - {path}, bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.unlink()
    if damage == "pipe":
        os.mkfifo(path)
    elif damage != "gone":
        spoilt = {"empty": b"", "cut": content[:40], "swapped": other.read_bytes()}
        path.write_bytes(spoilt.get(damage, content))
    assert work() != "loaded" and work() == "loaded"


def test_a_cache_that_cannot_be_made_or_written_costs_only_time(cache, monkeypatch):
    cache.write_text("a file is in the way")
    assert work() == "compiled"
    cache.unlink()
    work()
    real = os.open

    def read_only(path, flags, *rest):
        if flags & (os.O_WRONLY | os.O_RDWR) and Path(path).parent == cache:
            raise PermissionError(path)  # permissions would not stop root
        return real(path, flags, *rest)

    monkeypatch.setattr(os, "open", read_only)
    assert work() == "loaded" and covariance("matern32")[1] == "compiled"
    assert len(list(cache.iterdir())) == 2


def test_one_variable_turns_it_off_and_the_default_is_the_users_cache(cache, monkeypatch):
    monkeypatch.delenv("LAZYGP_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    monkeypatch.setenv("LAZYGP_COMPILE_CACHE", "off")
    assert work() == "compiled" and not cache.exists()
    monkeypatch.delenv("LAZYGP_COMPILE_CACHE")
    assert work() == "compiled" and len(entries(cache / "lazygp-jax/compiled")) == 2


@pytest.mark.parametrize("exposed", ["directory", "parent", "file", "owner"])
def test_nothing_is_loaded_that_another_user_could_have_written(cache, monkeypatch, exposed):
    work()
    if exposed == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    for path in {"directory": [cache], "parent": [cache.parent], "file": entries(cache)}.get(
        exposed, []
    ):
        path.chmod(0o777)
    assert work() == "compiled"


def test_the_size_is_bounded_by_dropping_what_was_used_least_lately(cache, monkeypatch):
    monkeypatch.setattr(step_store, "MOST_BYTES", 35_000)
    store = step_store.find()
    (cache / "notes.txt").write_bytes(bytes(50_000))
    for age, key in enumerate("abc"):
        store.write(key, bytes(10_000))
        os.utime(cache / f"{key}.lazygp-step", (age, age))
    store.read("a")
    store.write("d", bytes(10_000))
    assert [path.stem for path in sorted(cache.iterdir())] == ["a", "c", "d", "notes"]


def test_one_waits_for_another_who_is_compiling_but_not_for_ever(cache, monkeypatch):
    store = step_store.find()
    held = store.try_lock("k")
    threading.Timer(0.2, lambda: (store.write("k", b"done"), os.close(held))).start()
    with store.turn("k"):
        assert store.read("k") == b"done"
        monkeypatch.setattr(step_store, "MOST_WAIT", 0.05)
        with store.turn("k"):
            assert store.try_lock("k") is None


FILL = """
import jax, numpy as np
from lazygp_jax import gp
from lazygp_jax.runtime.jit import quick_jit
with jax.default_device(jax.devices()[0]):
    print(quick_jit(gp.init)(gp.Kernel(), np.eye(3), np.arange(3.0)).whitened.tolist())
"""


def test_many_processes_fill_it_at_once(cache):
    command = [sys.executable, "-c", FILL]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(3)]
    [printed] = {process.communicate()[0] for process in processes}
    assert len(json.loads(printed)) == 3 and len(list(cache.iterdir())) == len(entries(cache)) == 2


STUDY = """
import json, math, sys, lazygp_jax as lgp
from lazygp_jax.runtime import background
from lazygp_jax.runtime import step_store
name, high, trials = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
study = lgp.Study({name: lgp.Float(0, high), "y": lgp.Float(0, 1)}, direction="minimize", seed=0)
lowered, helpers = [], set()
for i in range(trials):
    trial = study.ask()
    for process in list(background._started):  # as a trial would that takes a few seconds
        helpers.add(process.pid)
        assert process.wait() == 0
    if i == 0:
        assert "jax" not in sys.modules
        import jax
        jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **k: lowered.append(e))
    study.tell(trial, math.sin(9 * trial.params[name]) * trial.params["y"])
    if i == 4 and step_store.find():  # all steps were loaded early, the append before its first use
        assert len(sys.modules["lazygp_jax.runtime.executables"]._preloading) == 1
assert lowered or "scipy.linalg" not in sys.modules
print(json.dumps([[t.params for t in study.trials], len(lowered), len(helpers)]))
"""


def test_a_first_run_compiles_ahead_and_suggests_what_it_would_without_a_cache(cache):
    def run(*arguments, **variables):
        environment = os.environ | {"LAZYGP_COMPILE_AHEAD": "on"} | variables
        command = [sys.executable, "-c", STUDY, *map(str, arguments)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return json.loads(done.stdout)

    points, lowered, helpers = run("x", 1, 135)
    assert (lowered, helpers) == (0, 3)  # two capacities, and the trust region
    assert run("x", 1, 135) == [points, 0, 0]
    assert run("other", 5, 10)[1:] == [0, 0]
    plain, lowered, helpers = run("x", 1, 30, LAZYGP_COMPILE_CACHE="off")
    assert plain == points[:30] and lowered > 0 and helpers == 0


@pytest.mark.parametrize("ending", ["pass", "os.kill(os.getpid(), 9)"])
def test_the_background_process_ends_with_the_study(cache, monkeypatch, ending):
    monkeypatch.setenv("LAZYGP_COMPILE_AHEAD", "on")
    code = f"""
import os, lazygp_jax as lgp
lgp.Study({{"x": lgp.Float(0, 1)}}, direction="minimize").ask()
assert lgp.runtime.background._started
print("started", flush=True)
{ending}
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stdout == b"started\n"
    deadline = time.monotonic() + 60
    while (lock := step_store.find().try_lock("ahead")) is None:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    os.close(lock)
    assert not entries(cache)


@pytest.mark.parametrize("options", [{"strategy": "random"}, {"kernel": lambda a, b: a @ b}])
def test_nothing_is_started_that_could_not_help(cache, monkeypatch, options):
    monkeypatch.setenv("LAZYGP_COMPILE_AHEAD", "on")
    lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", **options).ask()
    assert not background._started and not cache.exists()


KEY_UNDER_FLAGS = """
import os, sys, jax
from lazygp_jax.runtime import executables, step_keys
step_keys.machine()
os.environ["XLA_FLAGS"] = sys.argv[1]
device = jax.devices("cpu")[0]
os.environ["XLA_FLAGS"] = sys.argv[2]
print(executables._environment(device))
"""


def test_the_key_has_the_flags_that_xla_read_whenever_they_were_set():
    def key(at_start, later):
        command = [sys.executable, "-c", KEY_UNDER_FLAGS, at_start, later]
        return subprocess.check_output(command, env=os.environ | {"XLA_FLAGS": ""})

    flag = "--xla_cpu_enable_fast_math=true"
    assert key(flag, "") != key("", "") == key("", flag)


def test_the_key_follows_the_cores_that_the_process_has_now(monkeypatch):
    before = step_keys.machine()
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(999), raising=False)
    assert step_keys.machine() != before
