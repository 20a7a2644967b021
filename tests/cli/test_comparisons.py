import lazygp_jax as lgp

BY_METHOD = 'case "$1" in *=a) floor=1;; *) floor=2;; esac; echo "RESULT=$floor.$LAZYGP_SEED"'


def test_programs_are_compared_on_the_same_seeds(lazygp):
    params = "--param=method:discrete:a:b", "--param=x:float:0:1", "--compare=method"
    lazygp(
        "init", *params, "--direction=minimize", "--random_search_only", lazygp.script(BY_METHOD)
    )
    lazygp("run", "--n_iter=4")
    said = lazygp("confirm", "--top=1", "--seeds=2").out
    assert "| method | figure (95%) |" in said and "Winner: --method=a" in said
    table = lgp.Study.load(lazygp.study).comparison()
    assert abs(table.difference("b", "a").lower - 1) < 1e-9
    assert str(table) in lazygp("summary").out
