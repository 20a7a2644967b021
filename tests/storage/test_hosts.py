"""Hosts that share a directory, and not their locks. Each `Study` stands for a host."""

import errno
import fcntl
import io
import os

import pytest

import lazygp_jax as lgp
from lazygp_jax.runners.jobs import local, supervisor
from lazygp_jax.runners.jobs.protocol import Job
from lazygp_jax.storage import files, journal, locks
from lazygp_jax.storage.journal import lines
from lazygp_jax.storage.locks import claims, file_locks, kinds, mounts
from lazygp_jax.storage.recovery import repair
from tests.support.shell import wait_until

linux = pytest.mark.skipif(not hasattr(fcntl, "F_OFD_SETLK"), reason="needs Linux's record locks")


def opened(folder):
    return lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=folder)


def values(folder):
    return [trial.value for trial in lgp.Study.load(folder).trials]


@pytest.fixture
def mounted(tmp_path, monkeypatch):
    def mount(source, kind, options="rw"):
        (table := tmp_path / "mounts").write_text(f"{source} {tmp_path} {kind} {options} 0 0\n")
        found = mounts.of(tmp_path, table)
        monkeypatch.setattr(mounts, "of", lambda *_: found)
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)

    return mount


def check_turns_claims_and_jobs(folder):
    study = opened(folder)
    with study.locked():
        assert not any(kinds.take(folder / "locks", n) for n in (locks.WRITERS, locks.CHOOSERS))
    claim = locks.Claim(folder / "locks")
    del claims._claims[claim.token]  # as another process sees it
    assert locks.is_held(folder / "locks", claim.token)
    claim.release()
    assert locks.has_died(folder / "locks", claim.token)
    name = f"lazygp-0-{claim.token}"
    job, runner = Job(name, folder / f"{name}.sh", folder / "log", "me"), local.Local([])
    job.script.write_text(f"until [ -e {folder}/go ]; do sleep 0.05; done")
    runner.submit(job)
    try:
        wait_until(lambda: runner.poll([job]), 5)
    finally:
        (folder / "go").touch()
    wait_until(lambda: not runner.poll([job]))


@linux
def test_on_gpfs_a_record_lock_holds(tmp_path, mounted, recwarn):
    mounted("scratch", "gpfs")
    check_turns_claims_and_jobs(tmp_path)
    assert not (tmp_path / "locks/no-flock").exists()


@pytest.mark.parametrize(
    "row",
    ["b beegfs", "b fuse.gcsfuse", "h: fuse.sshfs", "blobfuse2 fuse", "d gfs2 rw,localflocks"],
)
def test_where_no_lock_holds_there_are_lock_files_and_a_warning(tmp_path, mounted, row):
    mounted(*row.split())
    with pytest.warns(UserWarning, match="other hosts"):
        check_turns_claims_and_jobs(tmp_path)


def test_beegfs_with_global_locks_is_trusted(tmp_path, mounted):
    (tmp_path / "conf").write_text("tuneUseGlobalFileLocks   = true\n")
    mounted("b", "beegfs", f"rw,cfgFile={tmp_path}/conf")
    assert mounts.of(tmp_path).why_local is None


def test_an_earlier_release_is_still_kept_out(tmp_path):
    with (
        opened(tmp_path).locked(),
        io.FileIO(tmp_path / "locks/journal.lock") as file,
        pytest.raises(BlockingIOError),
    ):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    """Two that get every lock, and a way to slip one's action in before a call of the other's."""
    monkeypatch.setattr(file_locks, "take", lambda *_, **__: True)

    def before(owner, name, action):
        def once(*arguments, **more):
            monkeypatch.setattr(owner, name, real)
            action()
            return real(*arguments, **more)

        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, once)

    return opened(tmp_path), opened(tmp_path), before


@pytest.mark.parametrize("moment", [(journal, "append"), (os, "write")])
def test_a_result_goes_after_one_that_slipped_in(tmp_path, hosts, moment):
    first, second, before = hosts
    trial = first.ask()
    before(*moment, lambda: second.add({"x": 0.5}, 7))
    first.tell(trial, 1)
    assert [t.value for t in first.trials] == values(tmp_path) == [1, 7]


def test_one_id_for_two_trials_is_refused_or_else_repaired(tmp_path, hosts):
    first, second, before = hosts
    before(journal, "append", lambda: second.add({"x": 0.5}, 7))
    with pytest.raises(OSError, match="not saved"):
        first.add({"x": 0.1}, 1)
    before(os, "write", lambda: second.add({"x": 0.6}, 8))
    with pytest.raises(ValueError, match="lazygp repair"):
        first.add({"x": 0.1}, 1)
    repair.repair(tmp_path)
    assert [t.value for t in first.trials] == values(tmp_path) == [7, 8, 1]


def test_a_failed_write_takes_back_only_its_own_bytes(tmp_path, hosts):
    first, second, before = hosts

    def fail():
        second.add({"x": 0.5}, 7)
        raise OSError(errno.ENOSPC, "full")

    before(os, "fsync", fail)
    with pytest.raises(OSError, match="full"):
        first.add({"x": 0.1}, 1)
    assert values(tmp_path)[-1] == 7


def test_a_line_that_has_replaced_a_torn_one_is_not_cut_off(tmp_path, hosts):
    first, second, before = hosts
    trial = first.ask()
    with (tmp_path / journal.NAME).open("a") as file:
        file.write('{"op": "te')
    before(journal, "append", lambda: second.add({"x": 0.5}, 7))
    first.tell(trial, 1)
    assert values(tmp_path) == [1, 7]


@pytest.mark.parametrize("rewrite", [journal.upgrade, journal.empty])
@pytest.mark.parametrize("moment", [(lines, "rewrite"), (files, "replace")])
def test_a_rewrite_keeps_lines_that_it_has_not_read(tmp_path, hosts, rewrite, moment):
    first, second, before = hosts
    first.add({"x": 0.1}, 1)
    at = journal.read(path := tmp_path / journal.NAME, journal.Position()).position
    before(*moment, lambda: second.add({"x": 0.5}, 7))
    rewrite(path, at)
    assert values(tmp_path) == ([1, 7] if rewrite is journal.upgrade else [7])


@pytest.fixture
def no_links(monkeypatch):
    """As on some FUSE mounts."""

    class Unlinked:
        st_nlink = 0

        def __init__(self, real):
            self._real = real

        def __getattr__(self, name):
            return getattr(self._real, name)

    for name in ("stat", "fstat"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *a, real=real, **k: Unlinked(real(*a, **k)))


@pytest.mark.parametrize("meanwhile", ["nothing", "removed", "replaced"])
def test_without_link_counts_only_a_lock_that_is_in_place_is_taken(
    tmp_path, monkeypatch, no_links, meanwhile
):
    def take(file, folder):
        if meanwhile != "nothing":
            (folder / "a.lock").unlink()
        if meanwhile == "replaced":
            (folder / "a.lock").touch()
        return True

    monkeypatch.setattr(file_locks, "take", take)
    lock = kinds.SystemLock(tmp_path, "a.lock", None)
    assert lock.take() == (meanwhile == "nothing")
    lock.release()


def test_without_link_counts_a_job_still_finds_its_study(tmp_path, monkeypatch, no_links):
    folder = tmp_path / "jobs"
    folder.mkdir()
    monkeypatch.chdir(folder)
    assert supervisor._study_exists()
    folder.rmdir()
    assert not supervisor._study_exists()
