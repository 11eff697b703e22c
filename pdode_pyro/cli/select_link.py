"""``pdode select-link``."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import pdode_pyro as pdode
from pdode_pyro.cli import terminal

SHOWN = 15


class SelectLinkCommand(TyperCommand):
    """Lets LINK begin with a minus, as SUMO's ids do. A mistyped option still gets its usual error."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options = [param for param in self.get_params(ctx) if param.param_type_name == "option"]
        names = {name for option in options for name in option.opts}
        switches = {name for option in options if getattr(option, "is_flag", False) for name in option.opts}
        places = _argument_places(args, switches)[1:]  # the first is DIR
        if not places or any(not args[k].startswith("-") for k in places) or "-" + args[places[0]] in names:
            return super().parse_args(ctx, args)
        at = places[0]
        rest = super().parse_args(ctx, [*args[:at], "LINK", *args[at + 1 :]])
        ctx.params["link"] = args[at]
        return rest


def _argument_places(args: list[str], switches: set[str]) -> list[int]:
    """The positions of the words that are neither a long option nor its value. The ``switches`` take no value."""
    places = []
    words = enumerate(args)
    for place, word in words:
        if not word.startswith("--"):
            places.append(place)
        elif word not in switches and "=" not in word:
            next(words, None)
    return places


def select_link(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result that a fit wrote.")],
    link: Annotated[str, typer.Argument(metavar="LINK", help="The id of any link, such as 407 or -123#1.")],
    by_interval: Annotated[bool, typer.Option("--by-interval", help="A row for each pair and interval.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A new CSV file for the whole table.")] = None,
) -> None:
    """Say which OD pairs use a link, and how much."""
    from pdode_pyro.io.outputs.staging import new_file
    from pdode_pyro.io.tables.spreadsheet import write_csv
    from pdode_pyro.wording import plural

    table = pdode.load(folder).select_link(link, by_interval=by_interval)
    pairs = plural(len(table.drop_duplicates(["o_zone_id", "d_zone_id"])), "OD pair")
    terminal.out.print(f"On an average day, {table['flow'].sum():,.0f} vehicles of {pairs} enter link {link}.")
    if len(table):
        percent = dict.fromkeys(("share_of_link", "share_of_pair"), "{:.0%}".format)
        shown = table.head(SHOWN).to_string(index=False, float_format="{:,.1f}".format, formatters=percent, na_rep="")
        terminal.out.print(shown)
    if out is not None:
        with new_file(out) as draft:
            write_csv(table, draft)
        terminal.out.print(f"The whole table is in {out}.")
    elif len(table) > SHOWN:
        terminal.out.print(f"--out FILE writes all {len(table):,} rows.")
