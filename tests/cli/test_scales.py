import json

import pytest

import lazygp_jax as lgp
from tests.scales import ladders

PARAMS = (
    "--param=lr:logscale_float:1e-5:0.1",
    "--param=decay:logscale_float:1e-4:1",
    "--param=width:scale:64:128:256:target=1024",
    "--direction=minimize",
    "--seed=0",
)
BY_WIDTH = 'echo "COST=${3#*=}"; echo "RESULT=${1#*=}"'


@pytest.mark.parametrize("steps", [(), ("--max_steps=1",)])
def test_a_program_is_tuned_within_its_cost(lazygp, steps):
    lazygp("init", *PARAMS, *steps, lazygp.script(BY_WIDTH))
    said = lazygp("run", "--total_cost=330").out
    study = lgp.Study.load(lazygp.study)
    assert [trial.cost for trial in study.trials] == [64] * 5
    assert "--width=1024" in said and "have not been run at this size" in said
    assert "width:scale:64:128:256:target=1024" in lazygp("space").out
    assert "type: scale" in (lazygp.study / "settings.yaml").read_text()


def test_an_imported_grid_gives_the_advice(lazygp, tmp_path):
    grid = ladders.with_grid(ladders.study_of()).trials
    rows = [",".join(map(str, [*trial.params.values(), trial.value])) for trial in grid]
    table = tmp_path / "grid.csv"
    table.write_text("\n".join(["lr,decay,width,value", *rows]))
    lazygp("init", *PARAMS, lazygp.script(BY_WIDTH))
    lazygp("import", table)
    answer = json.loads(lazygp("exp", "--json").out)["answer"]
    assert answer["trial"] is None
    assert answer["params"]["lr"] == pytest.approx(ladders.best_rate(1024), rel=0.2)
    assert "| lr | width | exponent |" in lazygp("summary").out


def test_a_scale_needs_its_target(lazygp):
    said = lazygp.fails("init", PARAMS[0], "--param=width:scale:64:128", lazygp.script(BY_WIDTH))
    assert "target=1024" in said
