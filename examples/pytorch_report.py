"""Tunes a PyTorch network on handwritten digits, with an ordinary training loop.

The loop calls `lgp.report`, and keeps a checkpoint in the trial's folder, so a run that is paused
or killed goes on from there. Run it as `python examples/pytorch_report.py [N_TRIALS [STOPPING]]`.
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


def network(width):
    return nn.Sequential(nn.Linear(64, width), nn.ReLU(), nn.Linear(width, 10))


@torch.no_grad()
def accuracy(model):
    return (model(x_valid).argmax(1) == y_valid).float().mean()


def train(params):
    trial = lgp.current()
    torch.manual_seed(trial.seed)
    model, path, done = network(params["width"]), trial.directory / "last.pt", 0
    if params["optimizer"] == "sgd":
        optimizer = torch.optim.SGD(model.parameters(), params["lr"], params["momentum"])
    else:
        optimizer = torch.optim.Adam(model.parameters(), params["lr"])
    if path.exists():
        done, weights, moments = torch.load(path)
        model.load_state_dict(weights)
        optimizer.load_state_dict(moments)
    for epoch in range(done + 1, EPOCHS + 1):
        torch.manual_seed(trial.seed + epoch)
        for rows in torch.randperm(len(x)).split(100):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
        should_end = lgp.report(accuracy(model), epoch)
        torch.save((epoch, model.state_dict(), optimizer.state_dict()), path.with_suffix(".tmp"))
        path.with_suffix(".tmp").replace(path)  # a kill must not leave half a checkpoint
        if should_end:
            break
    return accuracy(model)


if __name__ == "__main__":
    space = {
        "lr": lgp.Float(1e-4, 1.0, log=True),
        "width": lgp.Int(8, 256, log=True),
        "optimizer": ["sgd", "adam"],
        "momentum": lgp.Float(0.0, 0.99, when={"optimizer": ["sgd"]}),
    }
    settings = {"max_steps": EPOCHS, "stopping": sys.argv[2] if sys.argv[2:] else "model"}
    study = lgp.Study(
        space, direction="maximize", seed=0, directory="torch_study", resumable=True, **settings
    )
    study.optimize(train, total_trials=int(sys.argv[1]) if sys.argv[1:] else 40)
    best = network(study.best.params["width"])
    best.load_state_dict(torch.load(study.best.directory / "last.pt")[1])
    print(f"Best validation accuracy: {study.best.value:.4f}, with {study.best.params}")
    print(f"The loaded model's accuracy: {accuracy(best):.4f}")
    print(f"Epochs: {study.steps_used} of {len(study.trials) * EPOCHS}")
