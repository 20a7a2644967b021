"""Whatever is done to a study, it has one answer, with that answer's model, and loses nothing.

LAZYGP_MACHINE_EXAMPLES=5000 makes the long run, and LAZYGP_MACHINE_SEED another one.
"""

import collections
import contextlib
import copy
import functools
import json
import math
import os
import pickle
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import lazygp_jax as lgp
from lazygp_jax.cli import wording
from lazygp_jax.dashboard.answers import Answers
from lazygp_jax.exchange import exporting
from lazygp_jax.storage import parsing
from lazygp_jax.storage.recovery import repair
from lazygp_jax.study.analysis import answer
from lazygp_jax.study.control import keep_best
from lazygp_jax.study.loop.outages import ObjectiveError
from tests.support import stamps

EXAMPLES = int(os.getenv("LAZYGP_MACHINE_EXAMPLES", 50))
SEED = int(os.getenv("LAZYGP_MACHINE_SEED", 0))
RULES_PER_EXAMPLE = 10
PAUSES_KEPT = 2  # in place of the real number, which such short studies would never reach

UNIT = lgp.Float(0, 1)
SPACES = [{"x": UNIT, "y": UNIT}, {"x": lgp.Float(0.4, 1), "y": UNIT}, {"x": UNIT}]
FREE = {
    "keep_best": st.sampled_from([1, 2, None]),
    "resumable": st.sampled_from([True, True, False]),
    "stopping": st.sampled_from(["halving", "halving", "model", "median", "none"]),
}
SETTINGS = FREE | {"result": st.sampled_from(["best", "last", "auto"]), "seed": st.integers(0, 99)}
ANY = st.integers(0, 50)

seen = collections.Counter()  # what the examples have reached


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def has_a_result(machine):
    return machine.answer is not None


def is_stored(machine):
    return machine.study.directory is not None


class Studies(RuleBasedStateMachine):
    @initialize(
        chosen=st.fixed_dictionaries(SETTINGS),
        job=st.sampled_from(["generator", "trainable", "careless"]),
        is_limited=st.booleans(),
        stored=st.sampled_from([True, True, True, False]),
        n_first=st.sampled_from([4, 6, 2, 0]),
        confirms=st.sampled_from([False, False, True]),
    )
    def create(self, chosen, job, is_limited, stored, n_first, confirms):
        self.folder = Path(tempfile.mkdtemp())
        self.job = job
        seen["examples"] += 1
        self.limits = ["size <= 3"] if is_limited else []
        self.reported = collections.defaultdict(dict)  # by id, the steps that were acknowledged
        self.complete = set()
        self.hurt = set()  # the trials that have lost lines of the journal
        self.left_behind = {}  # the files of the originals of copies, by their folders
        self.is_disturbed = False  # whether the answer may have moved to params that were pruned
        self.answer = None
        self.study = self.opened(SPACES[0], stored and self.folder / "0", self.limits, **chosen)
        self.run(n_first, 1)
        self.holds()
        if confirms and self.answer:
            self.confirm(top=3, seeds=2)

    def opened(self, space, directory, constraints=None, **chosen):
        fixed = {"direction": {"loss": "minimize"}, "strategy": "random", "max_steps": stamps.STEPS}
        where = {"directory": directory or None, "constraints": constraints}
        return lgp.Study(space, **where, **fixed, **chosen)

    def teardown(self):
        if hasattr(self, "study"):
            for trial in self.study.trials:
                seen["resumes"] += len(trial._resumed_after)
                seen["spare pauses"] += "no room" in (trial.reason or "")
                seen["doubts"] += "warning" in trial.notes
            shutil.rmtree(self.folder)

    # Running

    def trial(self, trial_id):
        return next(trial for trial in self.study.trials if trial.id == trial_id)

    def on_step(self, study, trial, step, metrics):
        assert study.space.has(trial.flat_params), "it runs at params that the study forbids"
        self.reported[trial.id][step] = metrics["loss"]

    def drive(self, call, *arguments, killer=None, fails_at=None, **more):
        killer = killer or stamps.Killer()
        objective = functools.partial(
            stamps.generator,
            born=lambda trial_id: self.trial(trial_id).created_at,
            is_limited=bool(self.limits),
            fails_at=fails_at,
            is_careful=self.job != "careless",
            write=killer.around(Path.write_text),
        )
        if self.job == "trainable":
            objective = stamps.trainable()
        else:
            more.pop("n_parallel", None)
        result = None
        with (
            warnings.catch_warnings(record=True, action="always") as said,
            contextlib.suppress(ObjectiveError),
            killer.watching(),
        ):
            result = call(objective, *arguments, on_step=self.on_step, progress=False, **more)
        for text in (str(each.message) for each in said):
            assert "now gives" not in text, "a run went on from a state that was not its own"
            if "begins again" in text:
                seen["restarts"] += 1
                self.reported.pop(int(text.split()[1]), None)
        return result

    @rule(n=st.integers(1, 4), n_parallel=st.integers(1, 2))
    def run(self, n, n_parallel):
        """The scheduler pauses, stops and resumes as it goes."""
        self.drive(self.study.optimize, n, n_parallel=n_parallel)

    @rule(steps=st.integers(1, 8))
    def resume(self, steps):
        self.drive(self.study.optimize, total_steps=self.study.steps_used + steps)

    @rule(n=st.sampled_from([3, 5, 1]))
    def pause(self, n):
        """Poor newcomers are paused, and lift earlier runs into the best third."""
        for place in range(n):
            self.enqueue({"x": 0.99 - place / 100})
        self.run(n, 1)

    @rule(step=st.integers(1, stamps.STEPS))
    def fail(self, step):
        self.enqueue({"y": 0.95} if "y" in self.study.space else {"x": 0.75})
        self.drive(self.study.optimize, 1, fails_at=step)

    @rule(
        moment=st.sampled_from(range(1, 31)),
        n_parallel=st.integers(1, 2),
        goes_on=st.sampled_from([True, False]),
    )
    def kill(self, moment, n_parallel, goes_on):
        self.die_at(moment, n_parallel)
        if goes_on:
            self.run(1, 1)

    @rule(step=st.sampled_from(range(stamps.STEPS, 0, -1)))
    def kill_between_a_save_and_its_report(self, step):
        self.enqueue({"x": 0.0})  # which is likely to be let run that far
        self.die_at(2 * step, 1, counts_the_journal=False)
        self.run(1, 1)

    def die_at(self, moment, n_parallel, *, counts_the_journal=True):
        """A stored study is left as it was on the disk at that moment, with nothing tidied."""
        directory = self.study.directory
        remains = self.folder / "remains"
        at_death = functools.partial(shutil.copytree, directory, remains) if directory else int
        killer = stamps.Killer(moment, at_death, counts_the_journal=counts_the_journal)
        self.drive(self.study.optimize, 2, killer=killer, n_parallel=n_parallel)
        if remains.exists():
            seen["kills"] += 1
            shutil.rmtree(directory)
            remains.rename(directory)
            self.reopen()

    @precondition(has_a_result)
    @rule(fails=st.booleans())
    def repeat(self, fails):
        self.enqueue(self.answer.params)
        self.is_disturbed |= fails
        self.drive(self.study.optimize, 1, fails_at=1 if fails else None)

    @precondition(has_a_result)
    @rule(top=st.sampled_from([3, 2, 1]), seeds=st.integers(2, 3))
    def confirm(self, top, seeds):
        before = {trial.id for trial in self.study.trials}
        try:
            found = self.drive(self.study.confirm, top, seeds)
        except ValueError as error:
            assert "No leader gave enough" in str(error)
            return
        if found is None:
            return
        seen["confirmations"] += 1
        assert found.lower < found.median < found.upper
        recommended = self.study.recommend()
        assert recommended[1:] == (found.params, found.median, found.lower, found.upper)
        runs = [t for t in self.study.trials if t.params == found.params and t.feasible]
        if any(trial.id not in before for trial in runs):
            assert recommended.trial.directory.is_dir(), "the winner's model is gone"

    # Editing

    @rule(x=st.sampled_from([0.125, 0.5, 0.875]))
    def enqueue_a_point(self, x):
        self.enqueue({"x": x})

    def enqueue(self, params):
        if self.study.space.has(dict.fromkeys(self.study.space, 0.75) | params):
            self.study.enqueue(params)

    @property
    def has_y(self):
        return "y" in self.study.space

    @rule(loss=st.sampled_from([0.0, 0.5, 2.0, math.nan]), is_new=st.booleans())
    def add(self, loss, is_new):
        new = dict.fromkeys(self.study.space, 0.8)
        params = new if is_new or not self.answer else self.answer.params
        self.study.add(params, {"loss": loss, "size": 1})
        self.is_disturbed = True

    @precondition(lambda machine: machine.study.trials)
    @rule(place=ANY, takes_the_answer=st.booleans())
    def delete(self, place, takes_the_answer):
        trials = self.study.trials
        trial = (
            self.answer.trial if takes_the_answer and self.answer else trials[place % len(trials)]
        )
        folder = self.study._store.root / str(trial.id)
        self.study.delete(trial.id)
        self.forget(trial.id)
        assert not (self.study.settings.options.keep_best and folder.exists())

    def forget(self, trial_id):
        self.reported.pop(trial_id, None)
        self.complete.discard(trial_id)
        self.is_disturbed = True

    @rule(
        space=st.sampled_from(SPACES),
        more=st.sampled_from([[], ["x > 0.7"]]),
        n_after=st.sampled_from([4, 0]),
    )
    def change_the_space(self, space, more, n_after):
        earlier = stamps.EARLIER if "y" in space and not self.has_y else None
        self.study.change_space(space, earlier=earlier, constraints=self.limits + more)
        self.is_disturbed = True
        self.pause(n_after)

    @precondition(is_stored)
    @rule(changed=st.fixed_dictionaries({}, optional=FREE))
    def change_a_setting(self, changed):
        self.study = self.opened(dict(self.study.space), self.study.directory, **changed)

    # Copying and reopening

    @rule(how=st.sampled_from(["deepcopy", "pickle"]), n_original=st.integers(0, 3))
    def duplicate(self, how, n_original):
        """It goes on with the duplicate, which for a stored study is the same study."""
        original = self.study
        is_deep = how == "deepcopy"
        duplicate = copy.deepcopy(original) if is_deep else pickle.loads(pickle.dumps(original))
        if not original.directory:
            ledgers = copy.deepcopy((self.reported, self.complete))
            self.pause(n_original)
            self.reported, self.complete = ledgers
            self.is_disturbed |= n_original > 0
            self.left_behind[original._store.root] = files_in(original._store.root)
        self.study = duplicate

    @precondition(is_stored)
    @rule()
    def copy_the_directory(self):
        original = self.study.directory
        self.left_behind[original] = files_in(original)
        target = self.folder / str(len(self.left_behind))
        self.study = lgp.Study.load(shutil.copytree(original, target))

    @precondition(is_stored)
    @rule()
    def reopen(self):
        self.study = lgp.Study.load(self.study.directory)

    @precondition(lambda machine: is_stored(machine) and machine.study.trials)
    @rule(count=st.integers(1, 9), after=st.just(0) | ANY, is_cut=st.booleans())
    def damage_and_repair(self, count, after, is_cut):
        """Zeros replace some lines, with `after` sound ones behind them; or the end is cut off."""
        directory = self.study.directory
        path = directory / "journal.jsonl"
        lines = [line for line in path.read_bytes().splitlines(True) if line.strip()]
        entries = [json.loads(line) for line in lines]
        first = 1 + max(i for i, entry in enumerate(entries) if entry.get("op") == "settings")
        end = max(first, len(lines) - (0 if is_cut else after))
        start = max(first, end - count)
        zeros = b"" if is_cut else bytes(sum(map(len, lines[start:end]))) + b"\n"
        path.write_bytes(b"".join([*lines[:start], zeros, *lines[end:]]))
        for entry in entries[start:end]:
            self.forget(entry.get("id"))
            self.hurt.add(entry.get("id"))
        repair.repair(directory)
        self.reopen()
        self.hurt &= {trial.id for trial in self.study.trials}

    # What must hold

    @invariant()
    def holds(self):
        try:
            self.answer = self.study.recommend()
        except ValueError:
            self.answer = None
        self.check_the_views()
        self.check_the_trials()
        for folder, files in self.left_behind.items():
            assert files_in(folder) == files, "a copy has changed its original's files"
        if self.answer:
            seen[self.answer.basis] += 1
            assert self.answer.lower < self.answer.median < self.answer.upper
            assert self.study.space.has(self.answer.params)
            assert self.answer.trial.params == self.answer.params
            self.check_the_model(self.answer.trial)

    def check_the_views(self):
        found = self.answer
        directory = self.study.directory
        other = lgp.Study.load(directory, read_only=True) if directory else copy.copy(self.study)
        expected = found and (found.trial.id, found.median, found.basis)
        exported = exporting.as_json(other)["answer"]
        assert expected == (exported and (exported["trial"], exported["median"], exported["basis"]))
        if directory:
            page = Answers(directory, study=other).study(None)["answer"]
            assert expected == (page and (page["trial"]["id"], page["figure"][0], page["basis"]))
        if found:
            assert f": trial {found.trial.id}," in wording.conclusion(other)[-1]

    def check_the_trials(self):
        trials = {trial.id: trial for trial in self.study.trials}
        assert self.reported.keys() <= trials.keys(), "a trial is lost"
        assert all(trials[i].state == "complete" for i in self.complete), "a result is lost"
        for trial in trials.values():
            assert "PermissionError" not in (trial.reason or "") or trial.id in self.hurt
            assert "has read" not in (trial.reason or "")
            curve = dict(trial.curve)
            acknowledged = self.reported.get(trial.id, {}).items()
            assert all(curve.get(k) == v for k, v in acknowledged if math.isfinite(v))
            for step, value in trial.curve:
                true = stamps.metrics(trial.params["x"], trial.seed, step)["loss"]
                assert math.isclose(value, true, rel_tol=1e-5), "the curve is another run's"
            if trial.state == "complete":
                self.complete.add(trial.id)
            if trial.feasible and trial.curve and trial.directory.is_dir():
                self.check_the_stamp(trial)

    def check_the_model(self, trial):
        if trial.directory.is_dir():
            return
        assert self.is_disturbed or self.answer.basis != "single run", "its model is gone"
        seen["answers without a model"] += 1
        if any(each.directory.is_dir() for each in self.study.trials if each.state != "running"):
            assert answer.missing_model(self.study.settings, self.answer), "and it is not said"

    def check_the_stamp(self, trial):
        step = int(trial.metrics["size"])
        assert dict(trial.curve)[step] == trial.value, "its value and metrics are of two steps"
        if self.job == "trainable":
            with warnings.catch_warnings(record=True, action="always") as said:
                state = stamps.trainable().load(self.study, trial)
            assert (state["seed"], state["x"]) == (trial.seed, pytest.approx(trial.params["x"]))
            assert state["step"] == step or (said and trial.id in self.hurt)
            return
        stamp = stamps.saved(trial)
        assert stamp["trial"] == [trial.id, trial.created_at]
        assert stamp["params"]["x"] == trial.params["x"]
        saved_step = stamp["best" if self.study.settings.options.result == "best" else "last"]
        may_lack_a_step = self.job == "careless" and "warning" in trial.notes
        assert saved_step == step or may_lack_a_step or trial.id in self.hurt


@pytest.mark.filterwarnings("ignore")
def test_a_study_keeps_one_answer_and_its_model(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(keep_best, "_LEAST_PAUSES", PAUSES_KEPT)
    # A third of the time would go into parsing the same few texts.
    parsed = functools.cache(parsing.load_yaml)
    monkeypatch.setattr(parsing, "load_yaml", lambda *given: copy.deepcopy(parsed(*given)))
    limits = settings(
        max_examples=EXAMPLES,
        stateful_step_count=RULES_PER_EXAMPLE,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],  # shrinking takes minutes, and an example is short as it is
        report_multiple_bugs=False,
    )
    with mock.patch("os.fsync"):  # a kill of the process loses nothing that it has written
        run_state_machine_as_test(seed(SEED)(Studies), settings=limits)
    print(dict(seen))
    for reached in "kills", "resumes", "confirmations", "single run":
        assert seen[reached], f"no example has reached {reached}"
