"""Fit every case under PDODE_TEST_DATA that has a truth/, and print its scores beside those of the yardstick."""

from fnmatch import fnmatch

import numpy as np
from study.command import parser, stored_fits
from study.jobs import METHODS, YARDSTICK, Job, data_folder
from study.store import Record, Store
from study.tables import markdown

COVERED = {"mean": "Cell means", "sd": "Cell sds", "pair": "Pair totals", "zone": "Zone totals"}
HEADER = ["Case", "OD demand", "Yardstick", "Uncounted links", "Yardstick", "All links", "GEH < 5", "Total trips"]
HEADER += ["Left out / flat", *COVERED.values(), "Converged", "CPU s"]


def known_cases(store: Store, with_prior: bool) -> list[str]:
    """Those that are on this machine, and those whose fits are stored."""
    root, wanted = data_folder(), "extra/prior.csv" if with_prior else "truth"
    found = {file.parent for file in root.rglob("pdode.toml") if (file.parent / wanted).exists()}
    stored = {case["folder"] for case in store.cases() if "folder" in case and ("prior" in case) == with_prior}
    return sorted(stored | {folder.relative_to(root).as_posix() for folder in found})


def row(case: str, fit: Record, yardstick: Record | None) -> list[str]:
    def shown(record: Record | None, form: str, *names: str) -> str:
        values = [record["scores"].get(name) for name in names] if record else []
        return " / ".join(format(value, form) for value in values if value is not None)

    return [
        case,
        shown(fit, ".3f", "od_mean", "od_sd"),
        shown(yardstick, ".3f", "od_mean"),
        shown(fit, ".3f", "ul_mean"),
        shown(yardstick, ".3f", "ul_mean"),
        shown(fit, ".3f", "al_mean", "al_sd"),
        shown(fit, ".0%", "geh_under_5"),
        shown(fit, "+.0%", "total_error"),
        shown(fit, ".0%", "held_out_error", "flat_error"),
        *(shown(fit, ".0%", f"{name}_coverage") for name in COVERED),
        "failed" if "error" in fit else "yes" if fit["converged"] else "no",
        f"{fit['cpu_seconds']:.0f}",
    ]


def mean_coverage(fits: list[Record]) -> str:
    """Each case counts once, whatever its number of cells."""
    if not (scored := [fit["scores"] for fit in fits if "zone_coverage" in fit["scores"]]):
        return ""
    shares = (f"{label.lower()} {np.mean([s[f'{k}_coverage'] for s in scored]):.0%}" for k, label in COVERED.items())
    return f"Mean coverage over {len(scored)} cases: {', '.join(shares)}.\n"


def main() -> None:
    command = parser(__doc__, ["svi"], seeds="0")
    command.add_argument("--cases", default="*", help="names or patterns, such as 'sumo/*,i210w'")
    command.add_argument("--prior", action="store_true", help="give each fit the case's extra/prior.csv")
    command.add_argument("--loading", choices=["dar"], help="use the plain DAR as the loading step")
    command.add_argument("--no-speeds", action="store_true", help="fit without observed speeds")
    options = command.parse_args()

    known, cases = known_cases(Store(options.results), options.prior), {}
    for pattern in options.cases.split(","):
        if not (found := [case for case in known if fnmatch(case, pattern.strip())]):
            command.error(f'no case in {data_folder()} matches "{pattern}". Set PDODE_TEST_DATA to their folder.')
        cases |= {name: {"folder": name} | ({"prior": True} if options.prior else {}) for name in found}
    changes = ({"loading": "dar"} if options.loading else {}) | ({"use_speeds": False} if options.no_speeds else {})
    tables = {
        method + " with a prior matrix" * options.prior + f", seed {seed}" * bool(seed): {
            name: Job(case, METHODS[method] | changes | {"seed": seed}) for name, case in cases.items()
        }
        for method in options.methods
        for seed in options.seeds
    }
    yardsticks = {name: Job(case, YARDSTICK) for name, case in cases.items()}
    jobs = [job for table in tables.values() for job in table.values() if job.folder.is_dir()]
    jobs += [job for job in yardsticks.values() if (job.folder / "truth" / "demand.csv").exists()]
    store = stored_fits(options, jobs)
    for title, table in tables.items():
        fits = {name: fit for name, job in table.items() if (fit := store.get(job))}
        print(f"## Reference cases: {title}" + "".join(f", {name} = {value}" for name, value in changes.items()) + "\n")
        print(markdown(HEADER, [row(name, fit, store.get(yardsticks[name])) for name, fit in fits.items()]) + "\n")
        print(mean_coverage(list(fits.values())))


if __name__ == "__main__":
    main()
