"""Output folders of the real Hydra."""

import sys
from pathlib import Path

import pytest

from lazygp_jax.runners.jobs.program import Program

pytest.importorskip("hydra")

APP = """
import os, pathlib, time, hydra
from hydra.core.hydra_config import HydraConfig

@hydra.main(version_base=None, config_path=".", config_name="config")
def main(config):
    checkpoint = pathlib.Path(HydraConfig.get().runtime.output_dir, "best.ckpt")
    checkpoint.write_text(repr(config.x))
    pathlib.Path(f"saved-{os.environ['LAZYGP_TRIAL']}").touch()
    while len(list(pathlib.Path().glob("saved-*"))) < config.together:
        time.sleep(0.02)
    print(f"RESULT={checkpoint.read_text()}")

main()
"""
HYDRA = ["--arg_style=hydra", sys.executable, "app.py"]


def run(lazygp, words, folder, together=2):
    """The folders that hold a checkpoint, after two trials."""
    Path("app.py").write_text(APP)
    Path("config.yaml").write_text(
        f"x: 0\ntogether: {together}\nhydra: {{run: {{dir: '{folder}'}}}}"
    )
    lazygp("init", "--param=x:float:0:1", "--random_search_only", "--timeout=60", *words)
    lazygp("run", "--n_iter=2", f"--n_parallel={together}")
    trials = lazygp.trials()
    assert [t["value"] for t in trials] == [t["params"]["x"] for t in trials] != []
    return sorted(str(path.parent) for path in Path().rglob("best.ckpt"))


@pytest.mark.parametrize(
    ("words", "folder", "together"),
    [
        (HYDRA, "out/${hydra:job.name}/${now:%Y}", 2),
        (HYDRA, "out/${now:%Y}", 1),
        ([sys.executable, "app.py", "x={x}"], "out", 2),
        (["--arg_style=env", "sh", "-c", f"{sys.executable} app.py x=$x"], "out", 2),
        ([*HYDRA, "hydra.sweep.dir=out", "x={x}", "--multirun"], "unused", 2),
    ],
)
def test_trials_do_not_share_a_folder(lazygp, words, folder, together):
    assert len(run(lazygp, words, folder, together)) == 2


def test_a_distinct_folder_is_kept(lazygp):
    assert run(lazygp, HYDRA, "out/${oc.env:LAZYGP_TRIAL}") == ["out/0", "out/1"]


def test_a_wrapper_still_finds_a_fixed_folder(lazygp):
    wrapper = lazygp.script(f'{sys.executable} app.py "$@"; echo RESULT=$(cat out/best.ckpt)')
    assert run(lazygp, ["--arg_style=hydra", wrapper], "out", together=1) == ["out"]


def test_another_program_gets_only_its_parameters(lazygp, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", "mine")
    lazygp.init('echo "$# ${PYTHONPATH%%:*}" > got; echo RESULT=1', "--arg_style=hydra")
    lazygp("run", "--n_iter=1")
    assert Path("got").read_text() == "1 mine\n"


def test_init_warns_of_a_wrapper_that_hides_the_plugin(lazygp):
    assert "hydra.run.dir" in lazygp.init("export PYTHONPATH=src", "--arg_style=hydra").out


@pytest.mark.parametrize(
    "words",
    [
        "epochs=2 --config-name large",
        "epochs=2 ++a=1 ~b -cn large -cd x=1 --multirun",
        "--config-name=large lr=9 epochs=2 -m",
        "epochs=2 --config-path=conf --resolve --cfg job",
        "--config-name large",
        "-m epochs=2",
    ],
)
def test_hydras_parser_reads_the_params_last_wherever_the_options_stand(words):
    from hydra._internal.utils import get_args_parser

    program = Program(["env", "A=1", "app.py", *words.split()], arg_style="hydra")
    given, tuned = (
        vars(get_args_parser().parse_args(each[3:]))
        for each in (program.command, program.arguments({"lr": 0.5}))
    )
    assert tuned == given | {"overrides": [*given["overrides"], "lr=0.5"]}


@pytest.mark.parametrize("command", ["docker run -e A=1 --rm image", "env A=1 python -m app"])
def test_a_launchers_variable_is_not_taken_for_an_override(command):
    words = Program(command.split(), arg_style="hydra").arguments({"lr": 0.5})
    assert words == [*command.split(), "lr=0.5"]
