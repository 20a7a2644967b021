"""Tunes a PyTorch network on handwritten digits, with an ordinary training loop.

`lgp.report` is the only change to the loop. Outside a study it does nothing, so `train` also runs
alone. Run it as `python examples/pytorch_report.py [N_TRIALS]`.
"""

import sys

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import lazygp_jax as lgp

EPOCHS = 20

pixels, digits = load_digits(return_X_y=True)
parts = train_test_split(pixels.astype("float32") / 16, digits, train_size=1200, random_state=0)
x, x_valid, y, y_valid = map(torch.from_numpy, parts)


def train(params):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, params["width"]), nn.ReLU(), nn.Linear(params["width"], 10))
    if params["optimizer"] == "sgd":
        optimizer = torch.optim.SGD(model.parameters(), params["lr"], params["momentum"])
    else:
        optimizer = torch.optim.Adam(model.parameters(), params["lr"])
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(x)).split(100):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
        with torch.no_grad():
            accuracy = (model(x_valid).argmax(1) == y_valid).float().mean()
        if lgp.report(accuracy):
            break
    return accuracy


if __name__ == "__main__":
    space = {
        "lr": lgp.Float(1e-4, 1.0, log=True),
        "width": lgp.Int(8, 256, log=True),
        "optimizer": ["sgd", "adam"],
        "momentum": lgp.Float(0.0, 0.99, when={"optimizer": ["sgd"]}),
    }
    study = lgp.Study(space, direction="maximize", max_steps=EPOCHS, seed=0)
    study.optimize(train, n_trials=int(sys.argv[1]) if sys.argv[1:] else 40)
    print(f"Best validation accuracy: {study.best.value:.4f}, with {study.best.params}")
    print(f"Epochs: {study.steps_used} of {len(study.trials) * EPOCHS}")
