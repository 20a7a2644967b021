"""Small networks and their gradients in NumPy, which has nothing to compile at each size.

A network maps its weights and a batch to the outputs, and to a function that takes the loss's
gradient in the outputs back to its gradient in each weight.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

Array = np.ndarray
Backward = Callable[[Array], list[Array]]
Network = Callable[[Sequence[Array], Array], tuple[Array, Backward]]
Loss = Callable[[Array, Array], tuple[float, Array]]  # its mean, and that mean's gradient


def layered(weights: Sequence[Array], x: Array) -> tuple[Array, Backward]:
    """Matrices and biases in turn, with ReLUs between them.

    Each layer's input is reshaped to fit its matrix. So a matrix that takes several neighbouring
    rows at once is a convolution whose stride is its size.
    """
    matrices = weights[::2]
    inputs: list[Array] = []
    for matrix, bias in zip(matrices, weights[1::2], strict=True):
        if inputs:
            x = np.maximum(x, 0)
        inputs.append(x.reshape(-1, len(matrix)))
        x = inputs[-1] @ matrix + bias

    def backward(slope: Array) -> list[Array]:
        gradients: list[Array] = []
        for layer in reversed(range(len(matrices))):
            slope = slope.reshape(len(inputs[layer]), -1)
            gradients += [slope.sum(0), inputs[layer].T @ slope]
            if layer > 0:
                slope = (slope @ matrices[layer].T) * (inputs[layer] > 0)
        return gradients[::-1]

    return x, backward


def residual(weights: Sequence[Array], x: Array, branch: float) -> tuple[Array, Backward]:
    """Blocks that each add `branch` times a dense layer of the stream's tanh, and a linear head."""
    blocks, head = weights
    blocks = branch * blocks
    inputs = np.empty((len(blocks), *x.shape), x.dtype)
    for block, seen in zip(blocks, inputs, strict=True):
        x = x + np.tanh(x, out=seen) @ block

    def backward(slope: Array) -> list[Array]:
        of_head = x.T @ slope
        slope = slope @ head.T
        gates = 1 - inputs**2
        slopes = np.empty_like(inputs)
        for i in reversed(range(len(blocks))):
            slopes[i] = slope
            slope = slope + (slope @ blocks[i].T) * gates[i]
        return [branch * (inputs.swapaxes(1, 2) @ slopes), of_head]

    return x @ head, backward


def recurrent(weights: Sequence[Array], x: Array) -> tuple[Array, Backward]:
    """Elman's network over x[batch, time, inputs]. It has a row of outputs for each time."""
    entry, loop, head, bias = weights
    width = len(loop)
    by_time = x.swapaxes(0, 1)
    states = np.zeros((len(by_time) + 1, len(x), width), x.dtype)
    for t, drive in enumerate(by_time @ entry):
        np.tanh(drive + states[t] @ loop, out=states[t + 1])
    seen = states[1:].swapaxes(0, 1).reshape(-1, width)

    def backward(slope: Array) -> list[Array]:
        slopes = (slope @ head.T).reshape(len(x), -1, width).swapaxes(0, 1).copy()
        gates = 1 - states[1:] ** 2
        for t in reversed(range(len(slopes))):
            slopes[t] *= gates[t]
            if t > 0:
                slopes[t - 1] += slopes[t] @ loop.T
        flat = slopes.reshape(-1, width)
        of_entry = by_time.reshape(len(flat), -1).T @ flat
        of_loop = states[:-1].reshape(-1, width).T @ flat
        return [of_entry, of_loop, seen.T @ slope, slope.sum(0)]

    return seen @ head + bias, backward


def cross_entropy(logits: Array, labels: Array) -> tuple[float, Array]:
    true = np.arange(len(logits)), labels.ravel()
    shifted = logits - logits.max(1, keepdims=True)
    chances = np.exp(shifted)
    totals = chances.sum(1, keepdims=True)
    chances /= totals
    chances[true] -= 1
    return float(np.log(totals).sum() - shifted[true].sum()) / len(logits), chances / len(logits)


def squared(outputs: Array, targets: Array) -> tuple[float, Array]:
    errors = outputs - targets
    return float(np.vdot(errors, errors)) / errors.size, errors * (2 / errors.size)
