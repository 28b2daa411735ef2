"""`qtml report`: a run as one HTML page."""

import argparse
from pathlib import Path

import qtml


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="A run folder.")
    parser.add_argument("--out", type=Path, metavar="FILE", help="The page; by default RUN/report.html.")
    parser.add_argument("--export", type=Path, metavar="DIR", help="Also write PDF figures, and CSV and LaTeX tables.")
    parser.add_argument("--overwrite", action="store_true", help="Replace files that exist.")


def run(arguments: argparse.Namespace) -> None:
    print("Wrote", qtml.report(arguments.run, arguments.out, export=arguments.export, overwrite=arguments.overwrite))
    if arguments.export:
        print("Wrote figures and tables in", arguments.export)
