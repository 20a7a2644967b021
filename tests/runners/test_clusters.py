"""Studies on a real Slurm and a real Grid Engine."""

import contextlib
import functools
import re
import shlex
import shutil
import sys
import time
from pathlib import Path

import pytest

import lazygp_jax as lgp
from tests.support import cluster as clusters
from tests.support import resuming
from tests.support.shell import ECHO_X, LAZYGP, kill_group, wait_until
from tests.support.training import HOPELESS, init_with_a_good_run


@pytest.fixture(scope="module")
def start():
    """Each scheduler is started once, when a test first needs it."""
    with contextlib.ExitStack() as stack:
        yield functools.cache(lambda kind: stack.enter_context(clusters.running(kind)))


@pytest.fixture(params=["slurm", "sge"])
def cluster(request, start):
    return start(request.param)


def only_on(kind):
    return pytest.mark.parametrize("cluster", [kind], indirect=True)


@pytest.fixture
def spawn(lazygp, cluster):
    lazygp.study = lazygp.folder / "100%j, a:b $HOME"
    return lambda *words: lazygp.spawn(*words, prefix=cluster.prefix, env=cluster.env)


def finished(process, status=0):
    assert process.wait(120) == status, process.log.read_text()
    return process.log.read_text()


def job_id(study, trial_id):
    return wait_until(
        lambda: study.trials[trial_id:] and study.trials[trial_id].notes.get("job_id")
    )


def test_a_copy_leaves_the_job_alone_and_a_moved_study_collects_it(lazygp, cluster, spawn):
    lazygp.init(lazygp.gated(), "--runner", cluster.kind)
    finished(spawn("run-single"))
    lazygp.pid_of(0)
    original = lazygp.study
    lazygp.study = shutil.copytree(original, lazygp.folder / "copy")
    finished(spawn("clean", "--yes"))
    lazygp.study = original.rename(lazygp.folder / "moved")
    assert "1 running" in finished(spawn("exp"))
    lazygp.release()
    assert "Best: trial 0" in finished(spawn("run", "--n_iter=0", "--sleep=0.3"))


def test_a_study_with_cancelled_jobs_and_a_driver_restart(lazygp, cluster, spawn):
    option = {"slurm": "--sbatch=--export ALL,COLOUR=red", "sge": "--qsub=-v COLOUR=red"}
    program = lazygp.gated('echo "$COLOUR $2"; echo "RESULT=${1#*=}"')
    params = ("x:float:0:1", "s:discrete:$(touch pwned); 'a\"")
    lazygp.init(program, "--runner", cluster.kind, option[cluster.kind], params=params)
    study = lgp.Study.load(lazygp.study)
    first = spawn("run", "--n_iter=4", "--n_parallel=4")
    ids = [job_id(study, i) for i in range(4)]
    lazygp.pid_of(0), lazygp.pid_of(1)
    kill_group(first)

    cluster.cancel(ids[3])  # queued, since there are two slots
    cluster.cancel(ids[0])
    second = spawn("run", "--n_iter=2", "--n_parallel=2", "--sleep=0.3")
    wait_until(lambda: [t.state for t in study.trials].count("lost") == 2)
    assert len(study.trials) == 4, "the two jobs that remain fill both places"
    lazygp.release()
    assert "Best: trial" in finished(second)

    trials = study.trials
    assert [t.state for t in trials] == ["lost", "complete", "complete", "lost"] + ["complete"] * 2
    assert all("cancelled" in trials[i].reason for i in (0, 3))
    assert {t.params["x"] for t in trials[4:]} == {trials[i].params["x"] for i in (0, 3)}
    for trial in (t for t in trials if t.state == "complete"):
        assert trial.value == trial.params["x"]
        log = (lazygp.study / trial.notes["output"]).read_text()
        assert "red --s=$(touch pwned); 'a\"" in log
    assert not (lazygp.folder / "pwned").exists()
    queued = trials[2].notes["started"] - trials[2].created_at
    assert queued > 0.3
    assert trials[2].run_time == pytest.approx(
        trials[2].finished_at - trials[2].created_at - queued, abs=0.5
    )


def test_an_outage_and_a_requeue_fail_nothing(lazygp, cluster, spawn):
    lazygp.init(lazygp.gated(), "--runner", cluster.kind)
    study = lgp.Study.load(lazygp.study)
    driver = spawn("run", "--n_iter=1", "--sleep=0.2")
    lazygp.pid_of(0)
    (lazygp.folder / "started-0").unlink()
    cluster.requeue(job_id(study, 0))
    lazygp.pid_of(0)
    with cluster.unreachable():
        wait_until(lambda: "unreachable" in driver.log.read_text())
        other = spawn("run", "--n_iter=1", "--n_parallel=2", "--sleep=0.2")
        wait_until(lambda: len(study.trials) == 2)
        time.sleep(4)  # for the second driver's submission to fail too
        assert [t.state for t in study.trials] == ["running"] * 2
    lazygp.release()
    finished(driver), finished(other)
    assert [t.state for t in study.trials] == ["complete"] * 2


def test_refused_options_stop_the_run_and_leave_no_trial(lazygp, cluster, spawn):
    option = {"slurm": "--sbatch=-p nowhere", "sge": "--qsub=-q nowhere"}[cluster.kind]
    lazygp.init("true", "--runner", cluster.kind, option)
    said = finished(spawn("run", "--n_parallel=3"), status=1)
    assert "nowhere" in said and "Traceback" not in said
    assert lgp.Study.load(lazygp.study).trials == []


def test_clean_cancels_the_jobs(lazygp, cluster, spawn):
    lazygp.init(lazygp.gated(), "--runner", cluster.kind)
    finished(spawn("run-single"))
    lazygp.pid_of(0)
    finished(spawn("clean", "--yes"))
    wait_until(lambda: not cluster.queue())
    assert lgp.Study.load(lazygp.study).trials == []


@only_on("sge")
def test_a_job_that_grid_engine_cannot_start_is_lost_and_removed(lazygp, cluster, spawn):
    lazygp.init("true", "--runner=sge", "--qsub=-wd /no/such/folder")
    finished(spawn("run-single", "--wait", "--sleep=0.3"), status=1)
    [trial] = lgp.Study.load(lazygp.study).trials
    assert trial.state == "lost" and "/no/such/folder" in trial.reason
    wait_until(lambda: not cluster.queue())


def only_trial(lazygp):
    [trial] = lgp.Study.load(lazygp.study).trials
    return trial


def test_the_manuals_examples(lazygp, cluster):
    page = (Path(__file__).parents[2] / "docs/parallel.md").read_text()
    section = page.partition("\n## Clusters\n")[2].partition("\n## ")[0]
    script, on_slurm, on_sge, python = re.findall(r"(?ms)^```(?:bash|py)\n(.*?)^```$", section)
    (lazygp.folder / "tune.py").write_text(python)
    lines = {"slurm": f"{on_slurm}python tune.py", "sge": on_sge}[cluster.kind]
    cluster.run("bash", "-ec", f'PATH="{Path(sys.executable).parent}:$PATH"\n{script}{lines}')
    for name in ["exp", "from-python"][: 1 + (cluster.kind == "slurm")]:
        trials = lgp.Study.load(name).trials
        assert [t.value for t in trials] == [t.params["dropout"] for t in trials] and trials
        assert {t.notes["runner"] for t in trials} == {cluster.kind}


def test_a_scripts_own_lines_and_exported_functions_reach_the_job(lazygp, cluster):
    lines = "#SBATCH --cpus-per-task=2 --comment='a b' -o mine\n#$ -v SLOTS=2 -N mine"
    program = f"#!/bin/bash\n{lines}\nmodule ${{SLURM_CPUS_PER_TASK:-$SLOTS}}\n"
    (lazygp.folder / lazygp.script("")).write_text(program)
    lazygp("init", "--param=x:int:0:1", "--runner", cluster.kind, "./my train.sh")
    function = 'module() {\n echo "RESULT=$1" # a comment\n}; export -f module; "$@"'
    cluster.run("bash", "-c", function, "-", *LAZYGP, "run-single", "--wait", "-C", lazygp.study)
    assert only_trial(lazygp).value == 2


def test_a_stopped_job_has_time_to_save(lazygp, cluster, spawn):
    (lazygp.folder / "train.py").write_text(HOPELESS)
    program = lazygp.script(f"{'srun' * (cluster.kind == 'slurm')} {sys.executable} train.py; true")
    study = init_with_a_good_run(lazygp, program, "--runner", cluster.kind)
    assert "stopped at step 2" in finished(spawn("run", "--n_iter=1"))
    saved = (lazygp.folder / "saved-1").read_text()
    assert saved == "the loader lives" or cluster.kind == "slurm"  # srun signals every process
    assert study.trials[1].curve == [(1, 9), (2, 9)]
    wait_until(lambda: not cluster.queue())


def test_time_spent_suspended_does_not_count(lazygp, cluster, spawn):
    lazygp.init(lazygp.gated(f"sleep 0.5; {ECHO_X}"), "--runner", cluster.kind, "--timeout=6")
    driver = spawn("run", "--n_iter=1", "--sleep=1")
    job, _ = job_id(lgp.Study.load(lazygp.study), 0), lazygp.pid_of(0)
    with cluster.suspended(job):
        time.sleep(7)
        lazygp.release()
    finished(driver)
    assert only_trial(lazygp).finished_at - only_trial(lazygp).notes["started"] > 6


@only_on("sge")
def test_a_job_that_grid_engine_kills_at_its_time_limit_fails(lazygp, cluster, spawn):
    lazygp.init("#$ -l h_rt=1:00:00\nsleep 60", "--runner=sge", "--qsub=-l h_rt=0:0:3")
    finished(spawn("run-single", "--wait", "--sleep=0.5"), status=1)
    assert only_trial(lazygp).state == "failed" and "h_rt" in only_trial(lazygp).reason


@only_on("slurm")
def test_a_job_that_slurm_kills_for_memory_fails(lazygp, cluster, spawn):
    code = "import time; memory = b'x' * 300_000_000; time.sleep(60)"
    flags = ["--param=x:int:0:1", "--runner=slurm", "--sbatch=--mem=100M"]
    lazygp("init", *flags, sys.executable, "-c", code)
    finished(spawn("run-single", "--wait", "--sleep=0.5"), status=1)
    assert only_trial(lazygp).state == "failed" and "memory limit" in only_trial(lazygp).reason


@only_on("slurm")
def test_a_requeued_program_has_all_of_slurms_time_to_save(lazygp, cluster, spawn):
    save = "trap 'sleep 6; touch saved; exit 0' TERM"
    lazygp.init(
        f"[ -e saved ] && echo RESULT=2 && exit; {save}; {lazygp.gated()}", "--runner=slurm"
    )
    driver = spawn("run", "--n_iter=1", "--sleep=1")
    job, _ = job_id(lgp.Study.load(lazygp.study), 0), lazygp.pid_of(0)
    cluster.requeue(job)
    assert (lazygp.folder / "saved").exists()
    finished(driver)
    assert only_trial(lazygp).value == 2


# scancel sends what --signal=B:TERM@100 would, without the wait for Slurm's half-minute timer.
@pytest.mark.parametrize(
    ("cluster", "warning"),
    [("slurm", "scancel -s TERM --batch"), ("slurm", "scancel -s USR1 --full"), ("sge", "qdel")],
    indirect=["cluster"],
)
def test_a_program_that_answers_a_warning_is_complete(lazygp, cluster, spawn, warning):
    answer = "#$ -notify\ntrap 'echo RESULT=2; exit 0' TERM USR1 USR2"
    lazygp.init(f"{answer}; {lazygp.gated()}", "--runner", cluster.kind)
    driver = spawn("run", "--n_iter=1", "--sleep=1")
    job, _ = job_id(lgp.Study.load(lazygp.study), 0), lazygp.pid_of(0)
    cluster.run(*warning.split(), job)
    finished(driver)
    assert only_trial(lazygp).value == 2


@only_on("slurm")
def test_run_as_a_batch_job_does_not_mislead_the_trials_srun(lazygp, cluster):
    lazygp.init("srun echo RESULT=1", "--runner=slurm", "--sbatch=--mem=200M")
    line = shlex.join([*LAZYGP, "run", "--n_iter=1", "-C", str(lazygp.study)])
    cluster.run("sbatch", "--mem-per-cpu=500M", "--wrap", line)
    study = lgp.Study.load(lazygp.study)
    [trial] = wait_until(lambda: [t for t in study.trials if t.state != "running"])
    assert trial.value == 1, trial
    wait_until(lambda: not cluster.queue())


@pytest.mark.parametrize(
    ("cluster", "blow"),
    [
        ("slurm", "scancel"),
        ("slurm", "scancel -s USR1 --batch"),  # a warning, on which it exits with 0
        ("slurm", "time limit"),
        ("slurm", "requeue"),
        ("sge", "qdel"),
        ("sge", "requeue"),
        ("sge", "h_rt"),
    ],
    indirect=["cluster"],
)
def test_a_job_that_is_killed_goes_on_under_its_id(lazygp, cluster, spawn, blow):
    body = resuming.PROGRAM.format(hook=f"trap 'exit 0' USR1; {resuming.WAIT}")
    command = [lazygp.script(f'[ "$1" = "$LAZYGP_STEP" ] || exit 3; shift; {body}'), "{trial.step}"]
    options = ["-l", "h_rt=0:0:4"] if blow == "h_rt" else []
    study = resuming.new(lazygp.study)
    study.jobs.program = lgp.Program(
        command, str(lazygp.folder), runner=cluster.kind, runner_options=options
    )
    driver = spawn("run", "--n_iter=1", "--sleep=0.3")
    job = job_id(study, 0)
    wait_until(lambda: study.trials[0].step == 14)
    if blow == "requeue":
        cluster.requeue(job)
    elif blow == "time limit":  # Slurm rounds a limit up to minutes, but takes an end to the second
        cluster.run("scontrol", "update", f"JobId={job}", "EndTime=now+2")
    elif blow != "h_rt":
        cluster.run(*blow.split(), job)
    finished(driver)
    resuming.check(study, [0, 14])
    if blow in ("h_rt", "time limit"):
        assert "time limit" in (lazygp.study / "journal.jsonl").read_text()


def test_a_paused_job_is_resumed_once_it_has_saved(lazygp, cluster):
    program = [lazygp.script(resuming.PAUSING)]
    code = (
        f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r})\n"
        "from tests.support.resuming import PauseOnce, check, lgp, new\n"
        "study = new('study', stopping=PauseOnce())\n"
        f"study.optimize(lgp.Program({program}, runner={cluster.kind!r}), 1, n_parallel=2)\n"
        "check(study, [0, 2], repeated=())"
    )
    cluster.run(sys.executable, "-c", code)
