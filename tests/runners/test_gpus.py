"""The variables that share GPUs out. No GPU is used."""

import os
from types import SimpleNamespace

import pytest

import lazygp_jax as lgp
from lazygp_jax.runners import environment

GROWTH, PREALLOCATE = "TF_FORCE_GPU_ALLOW_GROWTH", "XLA_PYTHON_CLIENT_PREALLOCATE"


@pytest.fixture(autouse=True)
def bare(monkeypatch):
    for name in list(os.environ):
        if name.endswith("_VISIBLE_DEVICES") or name in (GROWTH, *environment._JAX_MEMORY):
            monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, {"CUDA": "1"}),
        ({"HIP": "2,3"}, {"HIP": "3", "CUDA": "3"}),
        ({"HIP": "", "CUDA": "4,5"}, {"HIP": "5", "CUDA": "5"}),
        ({"HIP": "2,3", "CUDA": "4,5"}, {"HIP": "3", "CUDA": "5"}),
        ({"ROCR": "6,7"}, {"HIP": "1", "CUDA": "1"}),
        ({"ROCR": "5,6,7", "HIP": "0,2"}, {"HIP": "2", "CUDA": "2"}),
        ({"ROCR": "6,7", "CUDA": "6,7"}, {"HIP": "7", "CUDA": "7"}),  # Slurm, with NVIDIA's GPUs
    ],
)
def test_the_second_gpu(monkeypatch, given, expected):
    for name, listed in given.items():
        monkeypatch.setenv(f"{name}_VISIBLE_DEVICES", listed)
    found = environment.gpu_of(SimpleNamespace(notes={"gpu": environment.devices([1])[0]}))
    assert found == {f"{name}_VISIBLE_DEVICES": gpu for name, gpu in expected.items()}


@pytest.mark.parametrize("name", ["HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"])
def test_a_gpu_beyond_the_list_is_refused(monkeypatch, name):
    monkeypatch.setenv(name, "2,3")
    with pytest.raises(ValueError, match=f"no GPU 2: {name}"):
        environment.devices([2])


@pytest.mark.parametrize("is_job", [False, True])
@pytest.mark.parametrize(
    ("gpus", "given", "expected"),
    [
        ([0, 0], {}, "false,true"),
        (None, {}, "false,true"),
        ([0, 1], {}, ","),
        ([0, 0], {PREALLOCATE: "true", GROWTH: "false"}, "true,false"),
        ([0, 0], {"XLA_CLIENT_MEM_FRACTION": ".4"}, ",true"),
    ],
)
def test_only_trials_that_share_a_gpu_do_not_reserve_it(
    monkeypatch, tmp_path, is_job, gpus, given, expected
):
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    check = ["sh", "-c", f'[ "${PREALLOCATE},${GROWTH}" = {expected} ] && echo RESULT=1']
    names = PREALLOCATE, GROWTH

    def function(params):
        return float(",".join(os.environ.get(name, "") for name in names) == expected)

    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=tmp_path)
    objective = lgp.Program(check) if is_job else function
    study.optimize(objective, 1, n_parallel=2, gpus=gpus, progress=False)
    assert study.trials[0].value == 1
