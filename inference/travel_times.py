"""The gain from observing travel times on every link."""

from study.command import parser, run_study
from study.jobs import METHODS, on_grid13


def main() -> None:
    options = parser(__doc__, ["svi", "w2"]).parse_args()
    rows = {
        name + " with travel times" * timed: on_grid13(options.seeds, METHODS[name], travel_times=timed)
        for name in options.methods
        for timed in (False, True)
    }
    run_study(options, {"Travel times": rows})


if __name__ == "__main__":
    main()
