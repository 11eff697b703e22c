"""Probabilistic against deterministic estimation."""

from study.command import parser, run_study
from study.jobs import METHODS, on_grid13


def main() -> None:
    options = parser(__doc__, ["svi", "w2", "deterministic"]).parse_args()
    rows = {name: on_grid13(options.seeds, METHODS[name]) for name in options.methods}
    run_study(options, {"Probabilistic against deterministic": rows})


if __name__ == "__main__":
    main()
