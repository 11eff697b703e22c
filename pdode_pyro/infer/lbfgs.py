"""Preconditioned quasi-Newton descent."""

from collections.abc import Callable

import numpy as np

from pdode_pyro.arrays import Floats


def lbfgs(
    evaluate: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    precondition: Callable[[Floats], Floats],
    bound: Callable[[Floats], Floats],
    steps: int,
) -> tuple[Floats, float]:
    """L-BFGS from a given inverse Hessian and with bounded steps, neither of which SciPy's or torch's version takes."""
    x, (loss, gradient) = start, evaluate(start)
    memory: list[tuple[Floats, Floats]] = []
    for _ in range(steps):
        direction, shares = -gradient, []
        for moved, turned in reversed(memory):
            shares.append(moved @ direction / (moved @ turned))
            direction = direction - shares[-1] * turned
        direction = precondition(direction)
        for (moved, turned), share in zip(memory, reversed(shares), strict=True):
            direction = direction + (share - turned @ direction / (moved @ turned)) * moved
        if -gradient @ direction < 0.01:
            break
        shortened = bound(direction)
        step = shortened if gradient @ shortened < 0 else direction * np.abs(shortened).sum() / np.abs(direction).sum()
        for _ in range(12):
            new_loss, new_gradient = evaluate(x + step)
            if new_loss <= loss + 1e-4 * gradient @ step:
                break
            step = step / 3
        else:
            break
        if step @ (new_gradient - gradient) > 1e-10:
            memory = [*memory[-19:], (step, new_gradient - gradient)]
        x, loss, gradient = x + step, new_loss, new_gradient
    return x, loss
