from experiments.papers.lazy_gp import networks


def run(arm, width, values, evaluating):
    choosing = [0.5] * len(values)
    return dict(arm=arm, width=width, values=values, evaluating=evaluating, choosing=choosing)


def test_a_race_counts_whole_rounds_and_their_slowest_trials():
    runs = [
        run("naive", 1, [0.1, 0.2, 0.3, 0.5, 0.4], [4, 4, 4, 4, 4]),
        run("lazy_batch", 2, [0.1, 0.2, 0.5, 0.1, 0.9, 0.9], [1, 3, 2, 4, 9, 9]),
        run("default", 1, [0.49, 0.1], [1, 1]),
    ]
    rows = networks._races([each["arm"] for each in runs], runs).rows
    cells = {tuple(row[:2]): row[2:] for row in rows}
    assert cells["naive's best", "naive"] == ["1 of 1", "4", "4", "18", "1", "1"]
    assert cells["naive's best", "lazy_batch"] == ["1 of 1", "3", "2", "9", "2", "2"]
    assert cells["naive's best", "default"] == ["0 of 1", "never", "never", "never", "0", "0"]
    assert cells["naive's best less 0.01", "default"] == ["1 of 1", "1", "1", "1.5", "4", "12"]


def test_an_arm_reaches_its_own_best():
    rows = networks._races(["lazy"], [run("lazy", 1, [0.1, 2 / 3], [1, 1])]).rows
    assert [row[3] for row in rows] == ["2", "2"]
