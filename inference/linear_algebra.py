"""Whether conjugate gradients could replace the Cholesky factor of S, the prior covariance of the mean counts.

S is taken from a real fit, before and after one natural-gradient step.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg
from study.jobs import data_folder
from study.tables import markdown

import pdode_pyro as pdode
from pdode_pyro.arrays import Floats
from pdode_pyro.infer.engines.svi import Variational
from pdode_pyro.infer.setup import Setup
from pdode_pyro.model.metric import Metric
from pdode_pyro.runtime.threads import one_thread

PRECISION, MOST_ITERATIONS, PROBES = 1e-3, 2000, 16


def seconds(work: Callable[[], object]) -> float:
    """Of CPU: the least of three runs."""
    times = [time.process_time()]
    for _ in range(3):
        work()
        times.append(time.process_time())
    return float(np.diff(times).min())


def matrix_of(metric: Metric) -> Floats:
    lower = metric.total.coloured(np.eye(len(metric.sampling)))
    return lower @ lower.T


def iterations(matrix: Floats, approximation: Floats, wanted: Floats) -> str:
    """Of conjugate gradients, preconditioned by the factor of an approximation."""
    try:
        factor = np.asfortranarray(cho_factor(approximation)[0], float), False
    except np.linalg.LinAlgError:
        return "not positive definite"
    done: list[Floats] = []
    inverse = LinearOperator(matrix.shape, partial(cho_solve, factor, check_finite=False))
    failed = cg(matrix, wanted, rtol=PRECISION, maxiter=MOST_ITERATIONS, M=inverse, callback=done.append)[1]
    return "over " * bool(failed) + str(len(done))


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--case", default="sr41", help="a reference case with link counts alone")
    problem, rng = pdode.read_problem(data_folder() / command.parse_args().case), np.random.default_rng(0)
    setup = Setup.of(problem, pdode.default_model, rng)
    method, start = Variational(setup.target, 0), setup.starts[0]
    elbo = method.objective(start.simulation)
    elbo.steps = 1
    point = elbo.improve(method.prepared(start.point, start.simulation))[0]
    stale, began = matrix_of(elbo.metric), time.process_time()
    elbo.improve(point)
    step, metric = time.process_time() - began, elbo.metric
    matrix, columns = matrix_of(metric), rng.standard_normal((len(stale), PROBES))
    sd, interval = np.sqrt(np.diag(matrix)), setup.data.counted.cells % problem.grid.total
    strong = (np.abs(matrix / sd / sd[:, None]) > 0.01).mean()
    print(f"{len(matrix):,} counted cells. {strong:.0%} of their correlations exceed 0.01.\n")

    def product() -> Floats:
        return metric.jacobian.forward(metric.towards(columns)) + metric.sampling.times(columns)

    costs = {
        "One step": step,
        "Its metric, with both factors": seconds(partial(elbo.linearise, point)),
        "The factor of S": seconds(partial(cho_factor, matrix, check_finite=False)),
        "The same in single precision": seconds(partial(cho_factor, matrix.astype(np.float32), check_finite=False)),
        f"S times {PROBES} columns, without forming S": seconds(product),
    }
    print(markdown(["Work", "CPU seconds"], [[name, f"{cost:.2f}"] for name, cost in costs.items()]) + "\n")
    approximations = {
        "The diagonal": np.diag(sd**2),
        "A block for each interval": matrix * (interval[:, None] == interval),
        "A block for each counter": matrix * (setup.data.counter[:, None] == setup.data.counter),
        "The factor of the step before": stale,
        "A factor in single precision": matrix.astype(np.float32),
    }
    wanted = metric.total.coloured(columns[:, 0])
    rows = [[name, iterations(matrix, near, wanted)] for name, near in approximations.items()]
    print(markdown(["Preconditioner", f"Iterations to {PRECISION:g}"], rows))


if __name__ == "__main__":
    with one_thread():
        main()
