"""What every method starts from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.capacity import relieved_network
from pdode_pyro.infer.checkpoint import Checkpoint
from pdode_pyro.infer.ensemble import Ensembles, Simulation
from pdode_pyro.infer.gauges import with_gauges
from pdode_pyro.infer.habit import avoids_queues, habit_warning
from pdode_pyro.infer.outer import Run
from pdode_pyro.infer.screening import day_weights
from pdode_pyro.infer.search import explore
from pdode_pyro.infer.starts import Beginning
from pdode_pyro.loading.equilibrium import Traffic
from pdode_pyro.loading.executor import Executor, Threads
from pdode_pyro.loading.simulation import ensemble_days, make_traffic
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Point, Prior
from pdode_pyro.network.graph import Network
from pdode_pyro.network.problem import Problem

Progress = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class Setup:
    """Attributes:
    problem: as fitted, so with any gauges and added routes.
    empty, point: a simulation of empty roads, and a loose fit of the mean counts on them.
    scouts: robust least-squares fits of the mean counts, best first. The paper's algorithm has none.
    cautions: what had to be changed to fit the counts.
    executor, checkpoint: where the work of the fit runs, and where its progress is kept.
    """

    problem: Problem
    data: CountData
    prior: Prior
    ensembles: Ensembles
    empty: Simulation
    point: Point
    scouts: list[Run]
    cautions: list[str]
    executor: Executor
    checkpoint: Checkpoint

    @classmethod
    def of(
        cls,
        problem: Problem,
        rng: np.random.Generator,
        progress: Progress = lambda _: None,
        executor: Executor | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> "Setup":
        settings, executor, checkpoint = problem.settings, executor or Threads(), checkpoint or Checkpoint()
        weights, cautions = day_weights(CountData.of(problem.counts), problem.counts.dates)
        timed = problem.travel_times is not None and settings.use_speeds
        measurable = settings.loading == "corrected" and settings.optimizer == "lbfgs"
        if timed and measurable and ensemble_days(problem.paths, problem.grid) >= 128:
            extended = with_gauges(problem, _traffic(problem, problem.network, executor, timed=False))
            gauged = cls._scouted(*extended, weights, rng, progress, executor, checkpoint, gauged=True)
            if gauged._reproduces_delays(problem.network.n_links):
                return replace(gauged, cautions=cautions)
        traffic = _traffic(problem, problem.network, executor, timed=timed)
        setup = cls._scouted(problem, traffic, weights, rng, progress, executor, checkpoint)
        if settings.route_choice == "auto" and setup.scouts and not timed and avoids_queues(setup.scouts[0]):
            usual = replace(problem, settings=replace(settings, route_choice="habit", starts=1))
            own, traffic = np.random.default_rng(settings.seed), _traffic(usual, usual.network, executor, timed=False)
            rival = cls._scouted(usual, traffic, weights, own, progress, executor, checkpoint)
            if warning := habit_warning(rival.scouts[0], setup.scouts[0]):
                setup, cautions = rival, [*cautions, warning]
        setup = replace(setup, cautions=cautions)
        if settings.keep_capacities or not setup.scouts:
            return setup
        relief = relieved_network(setup.prior, setup.data, setup.empty, setup.scouts[0])
        if relief is None:
            return setup
        ensembles, starts = (
            setup.ensembles.on(_traffic(setup.problem, relief[0], executor, timed=timed)),
            settings.starts or 1,
        )
        scouts = explore(setup.prior, setup.data, setup.point, ensembles, starts, rng, progress, executor, checkpoint)
        return replace(setup, ensembles=ensembles, scouts=scouts, cautions=[*cautions, relief[1]])

    @classmethod
    def _scouted(
        cls,
        problem: Problem,
        traffic: Traffic,
        weights: Floats,
        rng: np.random.Generator,
        progress: Progress,
        executor: Executor,
        checkpoint: Checkpoint,
        gauged: bool = False,
    ) -> "Setup":
        settings, widen = problem.settings, traffic.reroutes and not traffic.timed_days and not gauged
        rebuild = partial(_traffic, network=problem.network, executor=executor, timed=False)
        first = Beginning.of(problem, traffic, weights, rebuild if widen else None)
        problem, data, empty, prior, point = first.problem, first.data, first.empty, first.prior, first.point
        size = prior.n_demand + prior.n_factors
        ensembles = Ensembles.of(empty.ensemble, size, corrected=settings.loading == "corrected", rng=rng)
        if settings.method == "deterministic":
            ensembles = ensembles.mean_day_only()
        scouts = []
        if settings.optimizer == "lbfgs":
            scouts = explore(prior, data, point, ensembles, settings.starts, rng, progress, executor, checkpoint)
        return cls(problem, data, prior, ensembles, empty, point, scouts, [], executor, checkpoint)

    def _reproduces_delays(self, n_links: int) -> bool:
        """Whether there are gauges, and the best scout's queues are within a quarter of what they read."""
        gauge = self.data.counted.links[self.data.counter] >= n_links
        misfit = (self.scouts[0].simulation.counts.mean(0) - self.data.mean)[gauge]
        return bool(np.linalg.norm(misfit) < 0.25 * np.linalg.norm(self.data.mean[gauge]))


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
