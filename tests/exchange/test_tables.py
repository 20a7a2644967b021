"""Other tools' tables, as they export them."""

import csv
import io
import json
from pathlib import Path

import pytest

import lazygp_jax as lgp
from lazygp_jax.exchange import sources

FILES = Path(__file__).with_name("files")
SPACE = {"lr": lgp.Float(1e-5, 0.1, log=True), "depth": [None, 3, 5], "act": ["relu", "tanh"]}
RUNS = [
    ({"lr": 0.001, "depth": 3, "act": "relu"}, 0.5),
    ({"lr": 0.1, "depth": None, "act": "tanh"}, 0.25),
    ({"lr": 1e-5, "depth": 5, "act": "relu"}, 0.75),
    ({"lr": 0.01, "depth": 5, "act": "tanh"}, 0.125),
]
FAILED = [({"lr": 0.05, "depth": 3, "act": "relu"}, None)]
PARAMS = ("lr:logscale_float:1e-5:0.1", "depth:discrete:None:3:5", "act:discrete:relu:tanh")
TOOLS = {
    "mlflow": (["--metric=loss"], RUNS + FAILED),
    "wandb": (["--metric=loss"], RUNS + FAILED),
    "sklearn": ([], RUNS + FAILED),
    "sklearn_halving": ([], RUNS[2:3]),
    "ray": (["--metric=loss"], RUNS),
    "syne_tune": (["--metric=loss"], RUNS),
}


def imported(lazygp, path, *flags, direction="maximize", space=SPACE, **settings):
    study = lgp.Study(space, direction=direction, directory=lazygp.study, **settings)
    lazygp("import", *flags, path)
    return [(trial.params, trial.value) for trial in study.trials]


def written(text):
    Path("table.csv").write_text(text)
    return "table.csv"


def resaved(path):
    """As a European spreadsheet saves it, in capitals, with a title and blank rows."""
    text = io.StringIO()
    rows = list(csv.reader(path.read_text().upper().splitlines()))
    rows[1:] = [[cell.replace(".", ",") for cell in row] for row in rows[1:]]
    csv.writer(text, delimiter=";").writerows([["My runs"], [], *rows[:2], [""] * 3, *rows[2:]])
    Path("resaved.csv").write_bytes(text.getvalue().encode("utf-16"))
    return "resaved.csv"


@pytest.mark.parametrize("form", [Path, resaved])
@pytest.mark.parametrize("tool", TOOLS)
def test_a_tools_table(lazygp, tool, form):
    flags, expected = TOOLS[tool]
    assert imported(lazygp, form(FILES / f"{tool}.csv"), *flags) == expected


def test_decimal_commas_in_some_columns_and_the_index_last(lazygp):
    text = "params.lr;depth;act;value;\n0.001;3;relu;0,5;0\n0.1;;tanh;0,25;1\n"
    assert imported(lazygp, written(text)) == RUNS[:2]


@pytest.mark.parametrize("name", ["results.csv.zip", "results.csv.gz"])
def test_a_packed_table(lazygp, name):
    pandas = pytest.importorskip("pandas")
    pandas.read_csv(FILES / "syne_tune.csv", dtype=str).to_csv(name, index=False)
    assert imported(lazygp, name, "--metric=loss") == RUNS
    with pytest.raises(ValueError, match="larger than"):
        sources.read_text(Path(name), Path(name).stat().st_size)
    Path(name).write_bytes(Path(name).read_bytes()[:100])
    assert "cannot be unpacked" in lazygp.fails("import", name)


@pytest.mark.parametrize("tool", ["mlflow", "wandb"])
def test_an_unclear_metric_is_asked_for_and_a_prior_takes_the_best_that_finished(lazygp, tool):
    path = FILES / f"{tool}.csv"
    words = [f"--param={spec}" for spec in PARAMS] + ["--direction=minimize", f"--prior={path}"]
    assert "--metric COLUMN" in lazygp.fails("init", *words, "true")
    lazygp("init", *words, "--metric=loss", "true")
    assert [p["lr"] for p in lgp.Study.load(lazygp.study).settings.prior] == [0.01, 0.1, 0.001]
    said = lazygp.fails("import", path)
    assert "--metric COLUMN" in said and "loss'" in said and "acc'" in said
    assert "no column 'f1' for --metric" in lazygp.fails("import", "--metric=f1", path)
    assert "Imported 5" in lazygp("import", "--metric=loss", path).out
    assert lgp.Study.load(lazygp.study).best.value == 0.125


def test_a_score_is_not_minimised_unasked(lazygp):
    lgp.Study(SPACE, direction="minimize", directory=lazygp.study)
    assert "a higher mean_test_score is better" in lazygp.fails("import", FILES / "sklearn.csv")


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("status", "OK", "FAILED"),
        ("Trial status", "TERMINATED", "ERROR"),
        ("trial_status", "TrialStatus.COMPLETED", "TrialStatus.FAILED"),
        ("how it went", "success", "crashed"),
        ("status", "Succeeded", "OUT_OF_MEMORY"),
        ("sys/failed", "False", "True"),
        ("success", "1", "0"),
    ],
)
def test_a_failed_row_is_never_a_result(lazygp, heading, good, bad):
    lazygp.init()
    lazygp("import", written(f"x,value,{heading},random_state\n0.5,1,{good},0\n0.7,9,{bad},1\n"))
    assert lazygp.states() == ["complete", "failed"]


def test_a_state_that_we_do_not_know_is_refused(lazygp):
    lazygp.init()
    said = lazygp.fails("import", written("x,value,status\n0.5,1,wobbly\n"))
    assert "line 2, column 'status': 'wobbly' is not a known state" in said


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_optunas_named_metric_and_the_choice_none(lazygp):
    optuna = pytest.importorskip("optuna")
    theirs = optuna.create_study()
    theirs.set_metric_names(["val_loss"])
    for params, value in RUNS:
        theirs.enqueue_trial(params)
        trial = theirs.ask()
        trial.suggest_float("lr", 1e-5, 0.1, log=True)
        for name in ("depth", "act"):
            trial.suggest_categorical(name, SPACE[name])
        theirs.tell(trial, value)
    theirs.trials_dataframe().to_csv("optuna.csv")
    assert ",3.0," in Path("optuna.csv").read_text()
    assert imported(lazygp, "optuna.csv") == RUNS

    lazygp.study = lazygp.folder / "from the command"
    lazygp.init("", "--direction=minimize", "--prior=optuna.csv", params=PARAMS)
    prior = lgp.Study.load(lazygp.study).settings.prior
    assert [(p["lr"], str(p["depth"])) for p in prior] == [(0.01, "5"), (0.1, "None"), (1e-3, "3")]


@pytest.mark.parametrize("form", ["csv", "json"])
def test_rounding_errors_are_forgiven_and_real_excess_is_not(lazygp, form):
    space = {"lr": lgp.Float(1e-5, 0.1, log=True), "n": lgp.Int(1, 8), "p": [0.1, 0.3]}

    def table(*rows):
        if form == "csv":
            return written("lr,n,p,value\n" + "".join(f"{a},{b},{c},1\n" for a, b, c in rows))
        trials = [{"params": dict(zip(space, row, strict=True)), "value": 1} for row in rows]
        return written(json.dumps({"trials": trials}))

    path = table(
        (0.10000000149011612, 7.999999999999998, 0.30000001192), (9.999999999999997e-06, 1, 0.1)
    )
    assert imported(lazygp, path, space=space) == [
        ({"lr": 0.1, "n": 8, "p": 0.3}, 1),
        ({"lr": 1e-5, "n": 1, "p": 0.1}, 1),
    ]
    assert "--outside_range" in lazygp.fails("import", table((0.1001, 1, 0.1)))


@pytest.mark.parametrize("name", ["meta.json", "meta.yml"])
def test_bopts_last_version(lazygp, name):
    sample = {"collect_flag": 4, "result": 0.5, "created_at": 1.6e9, "finished_at": 1.6e9 + 60}
    meta = {
        "hyperparameters": {
            "drop": {"type": "float", "low": 0.0, "high": 0.1, "buckets": 5},
            "lr": {"type": "logscale_float", "low": 1e-4, "high": 0.1, "buckets": -1},
            "units": {"type": "int", "low": 16, "high": 64, "buckets": 4},
        },
        "samples": [sample | {"hyperparam_values": [0.100001, -2.0, 32.0]}],
    }
    Path(name).write_text(json.dumps(meta))
    lazygp("import", ".")
    study = lgp.Study.load(lazygp.study)
    assert [kind.step for kind in study.space.values()] == [0.025, None, 16]
    assert study.best.params == {"drop": 0.1, "lr": 0.01, "units": 32}
    assert (study.best.created_at, study.best.finished_at) == (1.6e9, 1.6e9 + 60)
