"""`qtml compare`: which run describes the data best."""

import argparse
from pathlib import Path

import qtml


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="Run folders, made on the same shots.")


def run(arguments: argparse.Namespace) -> None:
    print(qtml.compare(*arguments.runs))
