import lazygp_jax as lgp
from experiments.harness import peers


def test_a_peers_run_is_used_again_only_with_the_same_version_and_task(tmp_path, monkeypatch):
    monkeypatch.setattr(peers, "FOLDER", tmp_path)
    made = []

    def result(high=1, power=2, budget=100, seed=0):
        known = peers.fingerprint({"x": lgp.Float(0, high)}, lambda p: p["x"] ** power, budget)
        peers._read.cache_clear()
        return peers.kept(
            "bowls", "tpe", ("bowl", known), seed, lambda: made.append(0) or len(made)
        )

    assert [result(), result()] == [1, 1]
    assert [result(high=2), result(power=3), result(budget=30), result(seed=1)] == [2, 3, 4, 5]
    monkeypatch.setattr(peers, "_versions", lambda peer: "optuna 99")
    assert [result(), result()] == [6, 6]
    assert [path.name for path in tmp_path.iterdir()] == ["bowls.jsonl"]
