"""``pdode fit``."""

import time
from pathlib import Path
from typing import Annotated

import typer

import pdode_pyro as pdode
from pdode_pyro.cli import options, terminal


def fit(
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
        problem = pdode.read_problem(
            folder,
            counts=counts,
            method=method,
            seed=seed,
            start=start,
            end=end,
            interval=interval,
            warmup=warmup,
            days=days,
            exclude_dates=exclude_dates or None,
            paths=paths,
            extra_paths=extra_paths,
            theta=theta,
            time_step=time_step,
            loading=loading,
            use_speeds=use_speeds,
            keep_capacities=keep_capacities,
            factors=factors,
            starts=starts,
            iterations=iterations,
            draws=draws,
            bootstrap=bootstrap,
            optimizer=optimizer,
            learning_rate=learning_rate,
            batch_days=batch_days,
            length_unit=length_unit,
            speed_unit=speed_unit,
            encoding=encoding,
            decimal=decimal,
            date_order=date_order,
        )
        terminal.warn(problem.warnings)
        report("Starting the fit")
        checkpoint = checkpoint_beside(out)
        estimate = pdode.fit(problem, progress=report, scheduler=scheduler, checkpoint=checkpoint, resume=resume)
        estimate.save(out)
        discard_checkpoint(checkpoint)
    terminal.warn(warning for warning in estimate.warnings if warning not in problem.warnings)
    terminal.out.print(describe_fit(estimate, time.perf_counter() - began))
    terminal.out.print(describe_result(out))
