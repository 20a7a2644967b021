"""An ordinary training program. All that it does for the tuner is to print RESULT= lines."""

import argparse

from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

parser = argparse.ArgumentParser()
parser.add_argument("--lr", type=float, default=1e-3)
parser.add_argument("--width", type=int, default=64)
parser.add_argument("--epochs", type=int, default=20)
args = parser.parse_args()

pixels, digits = load_digits(return_X_y=True)
x, x_valid, y, y_valid = train_test_split(pixels / 16, digits, train_size=1200, random_state=0)
model = MLPClassifier([args.width], learning_rate_init=args.lr, batch_size=100, random_state=0)
for _ in range(args.epochs):
    model.partial_fit(x, y, classes=range(10))
    print(f"RESULT={model.score(x_valid, y_valid)}")
