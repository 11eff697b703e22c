"""``pdode fit``."""

import time
from pathlib import Path
from typing import Annotated

import typer

import pdode_pyro as pdode
from pdode_pyro.cli import options, terminal


def fit(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The problem: a GMNS network and counts.csv.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the result. An earlier one is replaced.")],
    counts: Annotated[Path | None, typer.Option(metavar="FILE", help="Counts to use in place of counts.csv.")] = None,
    seed: options.Seed = None,
    start: options.Start = None,
    end: options.End = None,
    interval: options.Interval = None,
    warmup: options.Warmup = None,
    days: options.Days = None,
    exclude_dates: options.ExcludeDates = None,
    paths: options.Paths = None,
    extra_paths: options.ExtraPaths = None,
    theta: options.Theta = None,
    route_choice: options.RouteChoice = None,
    time_step: options.TimeStep = None,
    method: options.Method = None,
    loading: options.Loading = None,
    use_speeds: options.UseSpeeds = None,
    keep_capacities: options.KeepCapacities = None,
    factors: options.Factors = None,
    starts: options.Starts = None,
    iterations: options.Iterations = None,
    draws: options.Draws = None,
    bootstrap: options.Bootstrap = None,
    optimizer: options.Optimizer = None,
    learning_rate: options.LearningRate = None,
    batch_days: options.BatchDays = None,
    length_unit: options.LengthUnit = None,
    speed_unit: options.SpeedUnit = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    resume: options.Resume = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Estimate the mean and day-to-day standard deviation of OD demand from counts."""
    from pdode_pyro.cli.summary import describe_fit, describe_result
    from pdode_pyro.infer.checkpoint import checkpoint_beside, discard_checkpoint
    from pdode_pyro.io.result import RESULT_FOLDER

    began = time.perf_counter()
    RESULT_FOLDER.check_destination(out)
    with terminal.working("Reading the inputs and finding routes") as report:
        problem = pdode.read_problem(folder, counts=counts, **options.given_settings(context))
        terminal.warn(problem.warnings)
        report("Starting the fit")
        checkpoint = checkpoint_beside(out)
        estimate = pdode.fit(problem, progress=report, scheduler=scheduler, checkpoint=checkpoint, resume=resume)
        estimate.save(out)
        discard_checkpoint(checkpoint)
    terminal.warn(warning for warning in estimate.warnings if warning not in problem.warnings)
    terminal.out.print(describe_fit(estimate, time.perf_counter() - began))
    terminal.out.print(describe_result(out))
