"""Import and export, through the command."""

import csv
import io
import json
from pathlib import Path

import pytest

import lazygp_jax as lgp

PARAMS = ("lr:logscale_float:1e-6:2000", "n:int:1:9", "act:discrete:tanh:rélu")
CSV = "lr,n,act,value\n0.001,3,tanh,0.5\n1.25,9,rélu,-1500.25\n"
EXPECTED = [
    ({"lr": 0.001, "n": 3, "act": "tanh"}, 0.5),
    ({"lr": 1.25, "n": 9, "act": "rélu"}, -1500.25),
]
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def results(lazygp):
    return [(trial["params"], trial["value"]) for trial in lazygp.trials()]


def written(content, name="trials.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        CSV.encode("utf-8-sig"),
        CSV.encode("cp1252"),
        CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.replace("\n", "\r"),
        CSV.upper(),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        '"My sweep, lr and n\n\n,,,\n' + CSV.replace("\n", ",\n\n"),
        CSV.replace(",", " , ").replace("-", "\N{MINUS SIGN}"),
        'value,note,act,n,lr\n"0,5",good,tanh,3,1E-3\n"-1500,25",,rélu,9,"1,250"\n',
    ],
)
def test_a_csv_as_people_save_it(lazygp, content):
    lazygp.init(params=PARAMS)
    assert "Imported 2" in lazygp("import", written(content)).out
    assert "Imported 0" in lazygp("import", written(CSV)).out
    assert results(lazygp) == EXPECTED


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (CSV + "0.1,3,tanh,good\n", "line 4, column 'value': 'good' is not"),
        (CSV + "0.1,3,gelu,1\n", "line 4, column 'act': 'gelu' is not one of"),
        (CSV + "0.1,,tanh,1\n", "line 4, column 'n': it is empty"),
        (CSV + "0.1,3.5,tanh,1\n", "line 4: Parameter 'n': 3.5 is not a whole"),
        (CSV + "0.1,30,tanh,1\n", "--outside_range"),
        (CSV + "0,1,3,tanh,1\n", "line 4 has more cells"),
        (CSV + '0.1,3,"tanh,1\n', "line 4 is not valid CSV"),
        (EUROPEAN + "1.234;3;tanh;1\n", "decimal comma"),
        ("lr;n;act;value\n1,234;3;tanh;1\n", "thousands separator"),
        (CSV.replace("value", "score"), "no column 'value'"),
        (CSV.replace("act", "n"), "2 columns are called 'n'"),
        ("a,b\n1,2\n", "no row names a parameter"),
        ("", "It is empty"),
        (b"PK\x03\x04...", "save it as CSV"),
        ('{"trials": [{"params": {"lr": 1}, "value": 1}]}', "'n' is missing"),
        ('{"trials": ', "not valid JSON"),
    ],
)
def test_a_faulty_file_is_explained_and_adds_nothing(lazygp, content, said):
    lazygp.init(params=PARAMS)
    assert said in lazygp.fails("import", written(content))
    assert lazygp.trials() == []


def test_repeats_within_a_file_and_trials_outside_the_range_can_be_kept(lazygp):
    lazygp.init()
    for _ in range(2):
        lazygp("import", "--outside_range", written("x,value\n2,1\n2,1\n0.5,nan\n0.25,\n"))
    assert lazygp.states() == ["complete", "complete", "failed"]


def test_optunas_dataframe(lazygp):
    optuna = pytest.importorskip("optuna")
    pytest.importorskip("pandas")

    def objective(trial):
        lr = trial.suggest_float("lr", 1e-6, 1, log=True)
        if trial.number == 1:
            raise RuntimeError("before it has drawn n")
        n, _ = trial.suggest_int("n", 1, 9), trial.suggest_categorical("act", ["tanh", "rélu"])
        if trial.number == 2:
            trial.report(1e9, 0)
            raise optuna.TrialPruned
        return float("nan") if trial.number == 3 else lr * n

    theirs = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    theirs.optimize(objective, 6, catch=RuntimeError)
    theirs.trials_dataframe().to_csv("optuna.csv")
    lazygp.init(params=PARAMS)
    assert "Left out 2 trials" in lazygp("import", "optuna.csv").out
    kept = [theirs.trials[i] for i in (0, 3, 4, 5)]
    assert results(lazygp) == [(trial.params, trial.value) for trial in kept]
    ours = lgp.Study.load(lazygp.study).trials[0]
    assert ours.run_time == pytest.approx(kept[0].duration.total_seconds())
    assert ours.created_at == pytest.approx(kept[0].datetime_start.timestamp(), abs=1e-3)


AWKWARD = {
    "=x": lgp.Float(-1, 1),
    "value": ["=1+1", "'=a", "@b", "-", "", 'a,"b"\nc', None, True, "é"],
    "C": lgp.Ordinal([0.1, 2]),
    "c": lgp.Int(-5, 5),
}


@pytest.fixture
def source(lazygp):
    study = lgp.Study(AWKWARD, direction="minimize", directory="source", strategy="random", seed=0)
    for i, choice in enumerate(AWKWARD["value"]):
        study.add(
            {"=x": -1 / (i + 3), "value": choice, "C": 2, "c": -i // 2}, -i / 7, grad={"=x": i}
        )
    study.tell(study.ask(), state="failed", reason="=cmd|' /C calc'!A0")
    study.tell(study.ask(), state="lost")
    lazygp.study = study.directory
    return study


def facts(study):
    trials = [t for t in study.trials if t.state != "lost"]
    return [(t.params, t.state, t.value, t.grad, t.reason, t.run_time) for t in trials]


@pytest.mark.parametrize("name", ["out.csv", "out.json", "source"])
def test_a_round_trip_keeps_everything(lazygp, source, name):
    if name != "source":
        lazygp("export", "--out", name)
    assert "Imported 0" in lazygp("import", name).out
    lazygp.study = lazygp.folder / "copy"
    if name == "out.csv":
        assert "lazygp init" in lazygp.fails("import", name)
        lgp.Study(AWKWARD, direction="minimize", directory="copy")
    lazygp("import", name)
    assert facts(lgp.Study.load("copy")) == facts(source)


def test_a_csv_export_is_safe_in_a_spreadsheet(lazygp, source):
    rows = list(csv.reader(io.StringIO(lazygp("export").out, newline="")))
    risky = [cell for row in rows for cell in row if cell.startswith(tuple("=+-@\t\r"))]
    assert len(rows) == 12 and risky and all(float(cell) < 0 for cell in risky)
    assert json.loads(lazygp("export", "--format=json").out)["trials"] == lazygp.trials()
    assert "own file" in lazygp.fails("export", "--out=source/journal.jsonl")


def test_numbers_that_a_spreadsheet_has_rounded_are_not_new(lazygp):
    lazygp.init()
    lazygp("import", written(f"x,value\n{1 / 3},{2 / 3}\n"))
    assert "Imported 0" in lazygp("import", written(f"x,value\n{1 / 3:.15g},{2 / 3:.15g}\n")).out


def test_a_study_of_the_other_direction_is_refused(lazygp, source):
    lazygp.study = lgp.Study(AWKWARD, direction="maximize", directory="other").directory
    assert "its direction is minimize" in lazygp.fails("import", "source")


META = """\
gp_config: !!python/object:bopt.gp_config.GPConfig
  acq_xi: 0.001
  ard: true
  gamma_prior: true
  kernel: Mat32
  random_search_only: false
  trap: !!python/object/apply:os.system ['touch pwned']
hyperparameters:
  lr: {high: 0.1, low: 1.0e-06, type: logscale_float}
  batch: {type: discrete, values: ['64', '8']}
  units: {high: 512, low: 2, type: logscale_int}
  act: {type: discrete, values: [tanh, relu]}
result_regex: ACC=(.*)
runner: {arguments: [-v], qsub_arguments: [-q, gpu], runner_type: sge_runner, script_path: ./a.sh}
samples:
- collect_flag: &done !!python/object/apply:bopt.sample.CollectFlag [4]
  created_at: 2019-04-10 21:33:00.5
  hyperparam_values: [1.0, 0.0, -3.0, 2.1072099696478683]
  model: {params: !!python/tuple [1, 2]}
  result: 97.5
  run_time: 60.0
- collect_flag: *done
  hyperparam_values: [0.0, 1.0, -0.99999999, 1.0]
  result: !!python/object/apply:numpy.core.multiarray.scalar
  - !!python/object/apply:numpy.dtype {args: [f8, 0, 1], state: !!python/tuple [3, <]}
  - !!binary AAAAAAAA+D8=
- {collect_flag: 3, hyperparam_values: [0, 0, -6, 1], result: null}
- {collect_flag: 2, hyperparam_values: [0, 0, -5, 1], result: 1.0}
- {collect_flag: 1, hyperparam_values: [0, 0, -4, 1], result: null}
"""


def test_a_bopt_experiment_is_made_whole_and_its_tags_are_not_run(lazygp):
    assert "Imported 3" in lazygp("import", written(META, "meta.yml")).out
    assert "Imported 0" in lazygp("import", ".").out
    assert results(lazygp) == [
        ({"act": "relu", "batch": 64, "lr": pytest.approx(1e-3), "units": 128}, 97.5),
        ({"act": "tanh", "batch": 8, "lr": 0.1, "units": 10}, 1.5),
        ({"act": "tanh", "batch": 64, "lr": pytest.approx(1e-6), "units": 10}, None),
    ]
    study = lgp.Study.load(lazygp.study)
    settings = study._store.settings
    assert (study.direction, settings.options.kernel, study.best.run_time) == (
        "maximize",
        "matern32",
        60,
    )
    assert settings.program == {
        "command": ["./a.sh", "-v"],
        "workdir": str(lazygp.folder),
        "result_regex": "ACC=(.*)",
        "runner": "sge",
        "runner_options": ["-q", "gpu"],
    }
    assert not Path("pwned").exists()


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("[0, 0, -6, 1]", "[0, 0, -6]", "sample 2 has 3 values"),
        ("[0, 0, -6, 1]", "[0, 5, -6, 1]", "not an index"),
        ("97.5", "good", "sample 0: A result must be one number"),
        ("logscale_int", "fancy", "parameter 'units'"),
        ("low: 2, ", "", "has no 'low'"),
        ("samples:", "samples: [", "not valid YAML"),
    ],
)
def test_a_faulty_meta_yml_makes_nothing(lazygp, old, new, said):
    assert said in lazygp.fails("import", written(META.replace(old, new), "meta.yml"))
    assert not lazygp.study.exists()


@pytest.mark.parametrize(
    ("content", "prior"),
    [
        ("LR;act;epochs\n5000;;9\n0,5;tanh;9\n", [{"lr": 5000}, {"lr": 0.5, "act": "tanh"}]),
        ("n,value\n1,1\n2,4\n3,\n4,3\n5,2\n", [{"n": 2}, {"n": 4}, {"n": 5}]),
    ],
)
def test_a_prior_from_a_csv(lazygp, content, prior):
    lazygp.init("", "--prior", written(content), params=PARAMS)
    assert lgp.Study.load(lazygp.study)._store.settings.prior == prior
