"""Regenerate the tables and figures of Roy and Ghosh's paper, beside their published values."""

import argparse
import sys
import warnings
from itertools import chain
from pathlib import Path

import real_data
import simulations

import pymc_cpp


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bodyfat", type=Path, help="a CSV export of TH.data::bodyfat")
    parser.add_argument(
        "--output", type=Path, default=Path("build/paper"), help="the folder to write"
    )
    parser.add_argument(
        "--quick", action="store_true", help="two replicates, to check that it runs"
    )
    arguments = parser.parse_args()
    replicates, splits = (2, 2) if arguments.quick else (50, 200)

    studies = [real_data.air_quality()]
    if arguments.bodyfat is None:
        print(
            f"Skipping body fat, as no file was given. {real_data.BODY_FAT_HELP}\n", file=sys.stderr
        )
    else:
        try:
            studies.append(real_data.body_fat(arguments.bodyfat))
        except ValueError as error:
            parser.error(str(error))

    arguments.output.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", ".*look like outliers|CPP departs", pymc_cpp.CPPWarning)
    reports = (real_data.report(study, splits, arguments.output) for study in studies)
    with (arguments.output / "tables.md").open("w", encoding="utf-8") as file:
        for table in chain(
            reports, simulations.tables(replicates), [simulations.approaches(replicates)]
        ):
            print(table, flush=True)
            print(table, file=file)


if __name__ == "__main__":
    main()
