"""Tunes scikit-learn's support vector machine by cross-validation, and keeps the study on disk.

Run it as `python examples/sklearn_svm.py [N_TRIALS]`. If it is interrupted, the same command goes
on from where it was. `lazygp web -C svm_study` shows the study.
"""

import sys

from sklearn.datasets import load_digits
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.svm import SVC

import lazygp_jax as lgp

pixels, digits = load_digits(return_X_y=True)
x, x_test, y, y_test = train_test_split(pixels / 16, digits, train_size=600, random_state=0)


def score(params):
    return cross_val_score(SVC(**params), x, y, cv=3).mean()


if __name__ == "__main__":
    space = {
        "C": lgp.Float(1e-2, 1e3, log=True),
        "kernel": ["linear", "rbf", "poly"],
        "gamma": lgp.Float(1e-4, 10, log=True, when={"kernel": ["rbf", "poly"]}),
        "degree": lgp.Int(2, 5, when={"kernel": ["poly"]}),
    }
    study = lgp.Study(space, direction="maximize", seed=0, directory="svm_study")
    study.optimize(score, total_trials=int(sys.argv[1]) if sys.argv[1:] else 30)
    test_accuracy = SVC(**study.best.params).fit(x, y).score(x_test, y_test)
    print(f"Test accuracy: {test_accuracy:.4f}, with {study.best.params}")
