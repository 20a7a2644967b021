"""Small studies with pauses, uneven runs and best steps."""

import lazygp_jax as lgp

LINE = {"x": lgp.Float(0, 1)}


def new(folder=None, **settings):
    usual = {"direction": "minimize", "seed": 0, "strategy": "random", "max_steps": 9}
    return lgp.Study(LINE, directory=folder, **usual | settings)


def paused_study(folder=None):
    """Trial 0 is complete and the others are paused, some for the second time."""

    def train(p):
        own, total = lgp.current(), 18 if p["x"] > 0.85 else 9
        for step in range(own.step + 1, total + 1):
            (own.directory / "step").write_text(str(step))
            yield lgp.Step(p["x"] + total / 9 / step, step, total, cost=2 * step)

    study = new(folder, stopping="halving", resumable=True)
    for i in range(1, 10):
        study.enqueue({"x": i / 10})
    study.optimize(train, 9, progress=False)
    return study


def stopped_winner(folder=None, **settings):
    """Trial 2 is the best, at 0.1, and was stopped when it had got worse again."""
    study = new(folder, result="best", stopping=lambda curve, history: None, **settings)
    for x in (0.4, 0.6):
        study.add({"x": x}, x)
    study.enqueue({"x": 0.9})
    trial = study.ask()
    for step, value in enumerate([0.5, 0.1, 0.8], 1):
        study.report(trial, step, value)
    study.tell(trial, state="stopped")
    return study
