import lazygp_jax as lgp

NOISY = 'echo "RESULT=${1#*=}$((LAZYGP_SEED % 7))"'


def test_repeats_confirm_and_a_summary_from_the_command(lazygp):
    lazygp("init", "--param=x:int:1:3", "--repeats", "--seed=0", lazygp.script(NOISY))
    lazygp("run", "--n_iter=5")
    said = lazygp("confirm", "--top=2", "--seeds=3", "--n_parallel=2").out
    assert "really ahead" in said and said.endswith("Winner: --x=3\n")
    origins = [trial["origin"] for trial in lazygp.trials()]
    assert origins[3:] == ["repeat"] * 2 + ["confirm"] * 6
    assert "from 3 fresh seeds" in lazygp("summary").out
    assert lazygp("summary", "--latex").out.startswith("\\begin{tabular}")


def test_init_learns_from_an_earlier_study(lazygp, tmp_path):
    space = {"x": lgp.Float(0, 1)}
    old = lgp.Study(
        space, direction="minimize", directory=tmp_path / "old", strategy="random", seed=0
    )
    old.optimize(lambda params: abs(params["x"] - 0.8), 20, progress=False)
    words = "--param=x:float:0:1", lazygp.script(NOISY)
    assert "nowhere" in lazygp.fails("init", "--prior_study=nowhere", *words)
    lazygp("init", f"--prior_study={old.directory}", *words)
    assert abs(lgp.Study.load(lazygp.study).ask().params["x"] - 0.8) < 0.1
