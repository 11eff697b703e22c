"""What every method starts from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.capacity import relieved_network
from pdode_pyro.infer.engines.target import Target
from pdode_pyro.infer.ensemble import Ensembles, Simulation
from pdode_pyro.infer.outer import Point, Run
from pdode_pyro.infer.queue_measurements import with_queue_measurements
from pdode_pyro.infer.route_choice import avoids_queues, habit_warning
from pdode_pyro.infer.search import explore
from pdode_pyro.infer.starts import Beginning
from pdode_pyro.loading.equilibrium import Traffic
from pdode_pyro.loading.simulation import ensemble_days, make_traffic
from pdode_pyro.model.data import CountData
from pdode_pyro.model.whitened import Model
from pdode_pyro.network.graph import Network
from pdode_pyro.network.problem import Problem
from pdode_pyro.runtime.checkpoint import Checkpoint
from pdode_pyro.runtime.executor import Executor, Threads
from pdode_pyro.screening.days import day_weights

Progress = Callable[[str], None]

MEASURING_DAYS = 128  # simulated days that it takes to know the mean and the spread of a delay
DELAY_MISFIT = 0.25  # of the measured queues, beyond which the simulated ones are not the real ones


@dataclass(frozen=True, eq=False)
class Setup:
    """Attributes:
    problem: as fitted, so with any queue measurements and added routes.
    empty, point: a simulation of empty roads, and a loose fit of the mean counts on them.
    starts: robust fits of the mean counts, best first. The paper's algorithm has none.
    cautions: what had to be changed to fit the counts.
    executor, checkpoint: where the work of the fit runs, and where its progress is kept.
    road_links: how many of the problem's links are roads. Any after them stand for measured queues.
    """

    problem: Problem
    data: CountData
    target: Target
    ensembles: Ensembles
    empty: Simulation
    point: Point
    starts: list[Run]
    cautions: list[str]
    executor: Executor
    checkpoint: Checkpoint
    road_links: int

    @classmethod
    def of(
        cls,
        problem: Problem,
        model: Model,
        rng: np.random.Generator,
        progress: Progress = lambda _: None,
        executor: Executor | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> "Setup":
        settings, executor, checkpoint = problem.settings, executor or Threads(), checkpoint or Checkpoint()
        weights, cautions = day_weights(CountData.of(problem.counts), problem.counts.dates)
        timed = problem.travel_times is not None and settings.use_speeds
        measurable = settings.loading == "corrected" and settings.optimizer == "lbfgs"
        if timed and measurable and ensemble_days(problem.paths, problem.grid) >= MEASURING_DAYS:
            extended = with_queue_measurements(problem, _traffic(problem, problem.network, executor, timed=False))
            measured = cls._started(*extended, model, weights, rng, progress, executor, checkpoint, measured=True)
            if measured._reproduces_delays(problem.network.n_links):
                return replace(measured, cautions=cautions, road_links=problem.network.n_links)
        traffic = _traffic(problem, problem.network, executor, timed=timed)
        setup = cls._started(problem, traffic, model, weights, rng, progress, executor, checkpoint)
        if settings.route_choice == "auto" and setup.starts and not timed and avoids_queues(setup.starts[0]):
            usual = replace(problem, settings=replace(settings, route_choice="habit", starts=1))
            own, traffic = np.random.default_rng(settings.seed), _traffic(usual, usual.network, executor, timed=False)
            rival = cls._started(usual, traffic, model, weights, own, progress, executor, checkpoint)
            if warning := habit_warning(rival.starts[0], setup.starts[0]):
                setup, cautions = rival, [*cautions, warning]
        setup = replace(setup, cautions=cautions)
        if settings.keep_capacities or not setup.starts:
            return setup
        relief = relieved_network(setup.target, setup.empty, setup.starts[0])
        if relief is None:
            return setup
        ensembles = setup.ensembles.on(_traffic(setup.problem, relief[0], executor, timed=timed))
        starts = explore(
            setup.target, setup.point, ensembles, settings.starts or 1, rng, progress, executor, checkpoint
        )
        return replace(setup, ensembles=ensembles, starts=starts, cautions=[*cautions, relief[1]])

    @classmethod
    def _started(
        cls,
        problem: Problem,
        traffic: Traffic,
        model: Model,
        weights: Floats,
        rng: np.random.Generator,
        progress: Progress,
        executor: Executor,
        checkpoint: Checkpoint,
        measured: bool = False,
    ) -> "Setup":
        settings, widen = problem.settings, traffic.reroutes and not traffic.timed_days and not measured
        rebuild = partial(_traffic, network=problem.network, executor=executor, timed=False)
        first = Beginning.of(problem, model, traffic, weights, rebuild if widen else None)
        problem, data, empty, target, point = first.problem, first.data, first.empty, first.target, first.point
        size = (demand := target.traffic(point)[0]).mean.size + demand.n_factors
        ensembles = Ensembles.of(empty.ensemble, size, corrected=settings.loading == "corrected", rng=rng)
        if settings.method == "deterministic":
            ensembles = ensembles.mean_day_only()
        starts = []
        if settings.optimizer == "lbfgs":
            starts = explore(target, point, ensembles, settings.starts, rng, progress, executor, checkpoint)
        return cls(
            problem, data, target, ensembles, empty, point, starts, [], executor, checkpoint, problem.network.n_links
        )

    def _reproduces_delays(self, n_links: int) -> bool:
        """Whether queues were measured, and the best start reproduces them."""
        queue = self.data.counted.links[self.data.counter] >= n_links
        misfit = (self.starts[0].simulation.counts.mean(0) - self.data.mean)[queue]
        return bool(np.linalg.norm(misfit) < DELAY_MISFIT * np.linalg.norm(self.data.mean[queue]))


def _traffic(problem: Problem, network: Network, executor: Executor, *, timed: bool) -> Traffic:
    settings = problem.settings
    return make_traffic(
        network,
        problem.paths,
        problem.grid,
        theta=settings.theta,
        time_step=settings.time_step,
        travel_times=problem.travel_times if timed else None,
        executor=executor,
        habit=settings.route_choice == "habit",
    )
