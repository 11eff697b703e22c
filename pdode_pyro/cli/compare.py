"""``pdode compare``."""

from pathlib import Path
from typing import Annotated

import typer

import pdode_pyro as pdode
from pdode_pyro.cli import options, terminal


def compare(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The problem: a GMNS network and counts.csv.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the table and the page.")],
    methods: Annotated[str, typer.Option(metavar="NAMES", help="Methods of pdode fit.")] = "svi,w2,deterministic",
    hold_days: Annotated[int | None, typer.Option(metavar="N", help="Days to hold out. Default: a quarter.")] = None,
    hold_counters: Annotated[
        int | None, typer.Option(metavar="N", help="Counters to hold out. Default: a fifth.")
    ] = None,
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
) -> None:
    """Fit several methods to the same counts, and score them on held-out days and counters."""
    from pdode_pyro.cli.findings import describe_comparison
    from pdode_pyro.io.findings import COMPARISON_FOLDER

    COMPARISON_FOLDER.check_destination(out)
    with terminal.working("Reading the inputs and finding routes") as report:
        problem = pdode.read_problem(folder, counts=counts, **options.given_settings(context))
        terminal.warn(problem.warnings)
        comparison = pdode.compare(problem, methods, hold_days=hold_days, hold_counters=hold_counters, progress=report)
        comparison.save(out)
    terminal.warn(warning for warning in comparison.warnings if warning not in problem.warnings)
    terminal.out.print(describe_comparison(comparison))
    terminal.out.print(f"Saved in {out}. Start with comparison.html.")
