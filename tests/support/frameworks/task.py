"""One task for every framework. A model learns y = x, and is validated on y = x / 2, so that its
best step comes in the middle of the run.

Each framework's module has `fit(watch, **options)`, which gives the trained model's predictions,
and `load(folder, is_best)`, which gives those of a saved one.
"""

import numpy as np

X = np.linspace(0.1, 1.6, 16, dtype=np.float32)[:, None]
VALID = X / 2
STEPS = 6


def squared_error(predictions):
    return float(np.mean((np.ravel(predictions) - VALID[:, 0]) ** 2))


class Watch:
    """Takes the model's predictions at each validation, through the framework's own means."""

    def __init__(self, *, ours, interrupt_at=None):
        self.ours = ours  # whether the fit has our callback
        self.seen = []
        self.history = {}  # the framework's own, if the fit gives one
        self._interrupt_at = interrupt_at

    def see(self, step, predictions):
        self.seen.append((step, np.array(predictions).ravel()))
        if len(self.seen) == self._interrupt_at:
            raise KeyboardInterrupt


def rule(*steps, resumes):
    """Ends a run at each of these steps."""

    def ends(curve, history):
        return curve.steps[-1] in steps

    if resumes:
        ends.choose = lambda history, outlook: next(
            iter(history.paused.keys() - outlook.busy), None
        )
    return ends
