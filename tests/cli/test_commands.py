import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import lazygp_jax as lgp
from lazygp_jax.cli.arguments import Flags
from lazygp_jax.cli.main import COMMANDS, main
from tests.support.shell import ECHO_X, is_running, wait_until


def test_the_thesis_own_init_line(lazygp, capsys):
    lazygp.script("", "reinforce.sh")
    line = f"""init --param "batch_size:int:4:128" --param "gamma:logscale_float:0.5:1.0"
        --param "lr:logscale_float:1e-6:1e-1" --param "dropout:float:0.1:0.6"
        -C experiments/reinforce --runner sge --ard=1 --gamma-prior=1
        --gamma-a=1.0 --gamma-b=0.001 {lazygp.folder}/reinforce.sh"""
    assert main(shlex.split(line)) == 0
    assert "maximize" in capsys.readouterr().out
    study = lgp.Study.load("experiments/reinforce")
    assert study.direction == "maximize"
    assert dict(study.space) == {
        "batch_size": lgp.Int(4, 128),
        "gamma": lgp.Float(0.5, 1.0, log=True),
        "lr": lgp.Float(1e-6, 0.1, log=True),
        "dropout": lgp.Float(0.1, 0.6),
    }
    chosen = {"ard": True, "kernel_prior": "gamma", "gamma_a": 1.0, "gamma_b": 0.001}
    assert study._store.settings.chosen == chosen


def test_the_other_types_and_gp_flags(lazygp):
    flags = """--kernel Mat32 --acquisition_fn pi --ard 0 --fit-mean=1 --gamma-prior 0 --acq-xi 0.01
        --acq-n-restarts 5 --num-optimize-restarts 2 --task t --option lag=inf --option warp=false
        --direction minimize --seed 7 --runner sge --qsub=-cwd --qsub '-l gpu=1'"""
    params = ("n:logscale_int:8:512", "b:discrete:64:0.5:8", "a:discrete:relu:1")
    lazygp.init("", *shlex.split(flags), params=params)
    settings = lgp.Study.load(lazygp.study)._store.settings
    kinds = [lgp.Int(8, 512, log=True), lgp.Ordinal([0.5, 8, 64]), lgp.Categorical(["relu", "1"])]
    assert list(settings.space.values()) == kinds
    assert (settings.direction, settings.seed) == ("minimize", 7)
    assert settings.program["runner_options"] == ["-cwd", "-l", "gpu=1"]
    assert settings.chosen == {
        **{"kernel": "matern32", "acquisition": "pi", "ard": False, "fit_mean": True, "xi": 0.01},
        **{"kernel_prior": "none", "n_starts": 5, "fit_restarts": 2, "strategy": "random"},
        **{"lag": float("inf"), "warp": False},
    }


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("true", "at least one --param"),
        ("--param x:float:0:1", "Name the program"),
        ("--param x true", "its type must be"),
        ("--param x:float:0 true", "a low and a high"),
        ("--param x:float:0:one true", "'one' is not a plain number"),
        ("--param x:logscale_float:0:1 true", "log scale needs low > 0"),
        ("--param x:int:0:1.5 true", "whole numbers"),
        ("--param x:discrete:a: true", "empty field"),
        ("--param x:int:0:1 --param x:int:0:1 true", "twice"),
        ("--param x:int:0:1 ./missing.sh", "no program './missing.sh'"),
        ("--param x:int:0:1 ./plain", "chmod +x"),
        ("true --param x:int:0:1", "comes after the program"),
        ("--param x:int:0:1 --runer sge true", "did you mean --runner"),
        ("--param x:int:0:1 --runner pbs true", "module:Class"),
        ("--param x:int:0:1 --qsub=-cwd true", "--runner sge"),
        ("--param x:int:0:1 --direction up true", "minimize|maximize"),
        ("--param x:int:0:1 --result_regex 'loss .*' true", "needs brackets"),
        ("--param x:int:0:1 --result_regex '(' true", "invalid"),
        ("--param x:int:0:1 --timeout 0 true", "positive"),
        ("--param x:int:0:1 --option lga=1 true", "did you mean 'lag'"),
        ("--param x:int:0:1 --prior none.csv true", "none.csv: No such file"),
    ],
)
def test_a_faulty_init_says_why_and_makes_nothing(lazygp, line, said):
    Path("plain").touch()
    assert said in lazygp.fails("init", *shlex.split(line))
    assert not lazygp.study.exists()


def test_other_mistakes(lazygp):
    assert "holds no study" in lazygp.fails("run")
    assert "did you mean export" in lazygp.fails("exprot")
    lgp.Study({"x": [1, 2]}, direction="minimize", directory=lazygp.study)
    assert "no program to run" in lazygp.fails("run")
    assert "already holds a study" in lazygp.fails("init", "--param=x:int:0:1", "true")
    assert "n_parallel" in lazygp.fails("run", "--n_parallel=0")
    assert "did you mean --n_iter" in lazygp.fails("run", "--n_trials=5")
    assert "a flag of `lazygp init`" in lazygp.fails("run", "--max_steps=5")
    assert "with -C" in lazygp.fails("exp", "somewhere")
    assert "no trial 3" in lazygp.fails("delete", "3")


def test_a_missing_scheduler_leaves_no_trial(lazygp, monkeypatch):
    lazygp.init("", "--runner=slurm")
    monkeypatch.setenv("PATH", str(lazygp.folder))
    assert "sbatch is not on PATH" in lazygp.fails("run", "--n_parallel=2")
    assert lazygp.trials() == []


@pytest.mark.parametrize("name", ["x", "C", "timeout"])
def test_suggest_prints_a_line_that_runs_the_next_trial(lazygp, name):
    lazygp.init(ECHO_X, params=(f"{name}:float:-2:-1", "s:discrete:a b:it's"))
    line = lazygp("suggest").out
    assert lazygp.trials() == [] and lazygp("suggest").out == line
    program, command, *words = shlex.split(line)
    assert program == "lazygp" and main([command, "--wait", *words]) == 0
    [manual] = lazygp.trials()
    lazygp("clean", "--yes")
    lazygp("run-single", "--wait")
    [chosen] = lazygp.trials()
    assert (manual["origin"], manual["params"]) == ("manual", chosen["params"])
    assert manual["value"] == manual["params"][name]


def test_manual_run_checks_its_values(lazygp):
    lazygp.init(params=("x:float:-1:1", "n:discrete:8:16"))
    assert "outside [-1, 1]" in lazygp.fails("manual-run", "--x=2", "--n=8")
    assert "'n' is missing" in lazygp.fails("manual-run", "--x=0")
    assert "names no parameter" in lazygp.fails("manual-run", "--y=0")
    lazygp("manual-run", "--x", "-0.5", "--wait", "--n", "16.0")
    assert [trial["params"] for trial in lazygp.trials()] == [{"x": -0.5, "n": 16}]


def test_python_and_the_command_share_a_study_and_a_pattern_can_be_set(lazygp):
    lazygp.init("echo 'val loss: 3'; echo RESULT=9", "--result-regex", r"val loss: (\S+)")
    study = lgp.Study({"x": lgp.Float(0, 2)}, direction="maximize", directory=lazygp.study)
    study.add({"x": 2}, 1)
    lazygp("run", "--n_iter", "2")
    assert [trial.value for trial in study.trials] == [1, 3, 3]
    shown = json.loads(lazygp("exp", "--json").out)
    assert (shown["best"]["id"], shown["counts"]["complete"]) == (1, 3)


def test_delete_removes_one_trial_and_ends_its_job(lazygp):
    lazygp.init(lazygp.gated())
    lazygp("run-single"), lazygp("run-single")
    doomed, spared = lazygp.pid_of(0), lazygp.pid_of(1)
    lazygp("delete", "0")
    wait_until(lambda: not is_running(doomed))
    assert is_running(spared) and [t["id"] for t in lazygp.trials()] == [1]
    assert not (lazygp.study / "output/0.log").exists()


def test_clean_asks_first_and_keeps_the_settings(lazygp, monkeypatch):
    lazygp.init(lazygp.gated())
    lazygp("run-single")
    pid, settings = lazygp.pid_of(0), (lazygp.study / "settings.yaml").read_text()
    onlooker = lgp.Study.load(lazygp.study)
    for answer in ("", "\n", "no\n"):
        monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
        assert "--yes" in lazygp.fails("clean")
    assert lazygp.states() == ["running"]
    monkeypatch.setattr(sys, "stdin", io.StringIO("y\n"))
    lazygp("clean")
    wait_until(lambda: not is_running(pid))
    assert onlooker.trials == [] and not (lazygp.study / "output").exists()
    assert (lazygp.study / "settings.yaml").read_text() == settings


def test_debug_opens_a_debugger_on_the_study(lazygp):
    lazygp.init()
    debugger = lazygp.spawn("debug", stdin=subprocess.PIPE)
    debugger.communicate(b"p study.direction.upper()\nq\n")
    assert debugger.returncode == 0 and "MAXIMIZE" in debugger.log.read_text()


def test_commands_that_need_no_model_do_not_import_jax(lazygp):
    lines = [
        f"init --param x:float:0:1 '{lazygp.script(ECHO_X)}'",
        *(f"manual-run --wait --x=0.{digit}" for digit in range(6)),
        *("run --n_iter 0", "exp", "export --out t.csv", "delete 0", "import t.csv", "clean --yes"),
    ]
    code = (
        "import shlex, sys; from lazygp_jax.cli.main import main\n"
        f"assert not any(main(shlex.split(line)) for line in {lines!r})\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_in_the_help_and_the_reference(lazygp, name):
    pages = (Path(__file__).parents[2] / f"docs/{n}.md" for n in ("cli", "parallel"))
    reference = "".join(page.read_text() for page in pages)
    COMMANDS[name].define(flags := Flags())
    for text in (lazygp(name, "--help").out, reference):
        assert name in text and set(flags.names) <= set(re.findall(r"--(\w+)", text))
