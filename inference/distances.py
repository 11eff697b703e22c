"""The paper's table of distances, with SVI and with W2 by the algorithm as published."""

from study.command import parser, run_study
from study.jobs import DISTANCES, METHODS, on_grid13


def main() -> None:
    options = parser(__doc__, ["svi", *DISTANCES, "w2-published"]).parse_args()
    run_study(options, {"Distances": {name: on_grid13(options.seeds, METHODS[name]) for name in options.methods}})


if __name__ == "__main__":
    main()
