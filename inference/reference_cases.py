"""Fit the reference cases in the folder PDODE_TEST_DATA, and score each against its truth/."""

from fnmatch import fnmatch

from study.command import parser, run_study
from study.jobs import METHODS, Job, Rows, data_folder

FAMILIES = {
    "grid13/counted": [f"grid13/counted-{letter}" for letter in "abc"],
    "grid13/queued": [f"grid13/queued-{letter}" for letter in "abc"],
    "grid13/blind": [f"grid13/blind-{letter}" for letter in "ab"],
    "i210w": ["i210w"],
    "hangzhou": ["hangzhou"],
}


def main() -> None:
    command = parser(__doc__, ["svi"], seeds="0")
    command.add_argument("--cases", default="*", help="names or patterns, such as 'grid13/queued-*,i210w'")
    command.add_argument("--loading", choices=["dar"], help="use the plain DAR as the loading step")
    command.add_argument("--no-speeds", action="store_true", help="fit without observed speeds")
    options = command.parse_args()

    known, chosen = [case for cases in FAMILIES.values() for case in cases], []
    for pattern in options.cases.split(","):
        if not (found := [case for case in known if fnmatch(case, pattern.strip())]):
            command.error(f'no case matches "{pattern}". The cases are {", ".join(known)}.')
        chosen += found
    if not options.table_only and (absent := [case for case in chosen if not (data_folder() / case).is_dir()]):
        command.error(f"there is no {absent[0]} in {data_folder()}. Set PDODE_TEST_DATA to the folder of the cases.")

    changes = ({"loading": "dar"} if options.loading else {}) | ({"use_speeds": False} if options.no_speeds else {})
    rows: Rows = {
        f"{family}, {method}": {
            case + f", seed {seed}" * (options.seeds != [0]): Job(
                {"folder": case}, METHODS[method] | changes | {"seed": seed}
            )
            for case in cases
            if case in chosen
            for seed in options.seeds
        }
        for family, cases in FAMILIES.items()
        for method in options.methods
    }
    title = "Reference cases" + "".join(f", {name} = {value}" for name, value in changes.items())
    run_study(options, {title: {label: jobs for label, jobs in rows.items() if jobs}}, by="Case")


if __name__ == "__main__":
    main()
