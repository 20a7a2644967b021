import http.client
import json
import re
from urllib.parse import urlsplit

import numpy as np
import pytest

import lazygp_jax as lgp
from experiments.benchmarks.timed.dashboard import served
from lazygp_jax.core.events import Noted
from lazygp_jax.dashboard import present, report
from lazygp_jax.dashboard.answers import Answers
from lazygp_jax.dashboard.server import create_app

pytest.importorskip("flask")
pytest.importorskip("plotly")


@pytest.fixture
def study(lazygp):
    lazygp.init("echo hello; echo RESULT=1")
    lazygp("run", "--n_iter=1")
    (lazygp.folder / "private.txt").write_text("private")
    return lgp.Study.load(lazygp.study)


@pytest.mark.parametrize(
    ("listening", "header", "status"),
    [
        ("127.0.0.1", "localhost:9000", 200),
        ("127.0.0.1", "[::1]:80", 200),
        ("127.0.0.1", "Proxy.example", 200),
        ("127.0.0.1", "other.example", 403),
        ("127.0.0.1", "localhost.other.example", 403),
        ("127.0.0.1", "192.0.2.1", 403),
        ("0.0.0.0", "192.0.2.1:8642", 200),
        ("0.0.0.0", "other.example", 403),
    ],
)
def test_the_host_header_is_checked(study, listening, header, status):
    client = create_app(study.directory, listening, ["proxy.example:443"]).test_client()
    for path in ("/", "/api/study"):
        assert client.get(path, headers={"Host": header}).status_code == status


def test_no_file_outside_the_study_is_served(study):
    client, private = create_app(study.directory).test_client(), study.directory / "../private.txt"
    assert "hello" in client.get("/api/output?id=0").json["text"]
    assert client.get("/static/../server.py").status_code == 404
    assert client.get("/api/output?id=../../private.txt").status_code == 400
    (log := study.directory / "output/0.log").unlink()
    log.symlink_to(private)
    assert client.get("/api/output?id=0").json == {"text": ""}
    for name in ("../private.txt", str(private)):
        with study._store.transaction():
            study._store.commit(Noted(id=0, notes={"output": name}))
        assert client.get("/api/study").json["trials"][0]["output"] == name
        assert client.get("/api/output?id=0").json == {"text": ""}


def test_it_changes_nothing_and_does_not_wait_for_a_writer(study):
    def contents():
        return {path: path.stat().st_mtime_ns for path in study.directory.rglob("*")}

    with study._store.transaction():
        before = contents()
        client = create_app(study.directory).test_client()
        for path in ("study", "study?at=0", "plot?name=slice&x=x", "plot?name=wall_clock"):
            assert client.get(f"/api/{path}").status_code == 200
        assert client.post("/api/study").status_code == 405
        assert contents() == before


def test_faults_are_explained(study):
    client = create_app(study.directory).test_client()
    assert "no trial 7" in client.get("/api/study?at=7").json["error"]
    assert "no plot 'pie'" in client.get("/api/plot?name=pie").json["error"]
    with (study.directory / "journal.jsonl").open("a") as journal:
        print("oops", file=journal)
    assert "line 6 is damaged" in client.get("/api/study").json["error"]


def test_it_listens_on_loopback_and_a_port_in_use_is_explained(lazygp, study):
    with served(study.directory) as url:
        address = urlsplit(url)
        assert address.hostname == "127.0.0.1"
        connection = http.client.HTTPConnection(address.netloc)
        connection.request("GET", "/api/study")
        assert json.load(connection.getresponse())["best"]["value"] == 1
        connection.close()
        assert f"Port {address.port} is in use" in lazygp.fails("web", "--port", address.port)


def test_a_page_is_sent_only_the_trials_that_have_changed(tmp_path):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=tmp_path)
    study.add_all({"params": {"x": 0}, "value": value} for value in range(50))
    client, cursor = create_app(tmp_path).test_client(), ""

    def news():
        nonlocal cursor
        answer = client.get(f"/api/study?since={cursor}").json
        cursor = answer["cursor"]
        return answer["partial"], [trial["id"] for trial in answer["trials"]]

    assert news() == (False, list(range(50)))
    study.enqueue({"x": 1})
    trial = study.ask()
    assert news() == (True, [50])
    study.tell(trial, 1)
    assert (news(), news()) == ((True, [50]), (True, []))
    study.delete(0)
    assert news() == (False, list(range(1, 51)))


def test_the_model_of_a_growing_study_reads_only_the_new_events(tmp_path):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=tmp_path)
    study.add_all({"params": {"x": i / 10}, "value": i} for i in range(6))
    answers, copies = Answers(tmp_path), []

    def follows():
        [median] = [t for t in answers.plot("slice", None, "x")["data"] if t["name"] == "median"]
        expected = lgp.Study.load(tmp_path).predict([{"x": x} for x in median["x"]]).median
        np.testing.assert_allclose(median["y"], expected, rtol=1e-6, atol=1e-6)
        copies.append(answers.snapshot(None).copy.record)

    follows()
    study.add({"x": 1}, -5)
    follows()
    study.delete(6)
    follows()
    assert copies[0] is copies[1] is not copies[2]


def test_a_refresh_of_a_large_study_reads_only_what_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(present, "MOST_POINTS", 50)
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=tmp_path)
    study.add_all({"params": {"x": i / 100}, "value": i} for i in range(100))
    answers = Answers(tmp_path)
    first, view = answers.study(None), answers.snapshot(None)
    study.add({"x": 1}, 7)
    with monkeypatch.context() as patch:
        for name in ("trials", "notices"):
            patch.delattr(next(c for c in lgp.Study.__mro__ if name in vars(c)), name)
        news = answers.study(None, first["cursor"])
        assert answers.snapshot(None) is view and news["plots"] == first["plots"]
    assert (news["total"], news["counts"]["complete"], len(news["trials"])) == (101, 101, 1)
    study.add({"x": 0.555}, -1)
    assert answers.snapshot(None).best.value == -1
    study.add({"x": 0.556}, 9)
    monkeypatch.setattr(present, "_PATIENCE", 0)
    assert len(answers.snapshot(None).trials) == 103


@pytest.mark.parametrize("state", ["failed", "lost"])
def test_a_report_keeps_an_old_failures_log_before_those_of_other_trials(
    tmp_path, monkeypatch, state
):
    monkeypatch.setattr(report, "_LOGS", 2)
    study = lgp.Study(
        {"x": lgp.Float(0, 1)},
        direction="minimize",
        strategy="random",
        max_steps=5,
        stopping="none",
        directory=tmp_path,
    )
    failure, *others = study.ask(5)
    study.tell(failure, state=state)
    for trial in others[:-1]:
        study.report(trial, 1, 1.0)
        study.tell(trial, state="stopped")
    saved = re.search(r'<script id="saved"[^>]*>(.*?)</script>', report.render(tmp_path))[1]
    keys = map(json.loads, json.loads(saved))
    assert {key[1] for key in keys if key[0] == "output"} == {failure.id, others[-1].id}
