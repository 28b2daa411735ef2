"""`qtml reproduce`: rerun one of the paper's studies."""

import argparse
import importlib
from pathlib import Path

from qtml.errors import QtmlError

STUDIES = ("losses", "models", "scaling", "parameters", "time-step", "cavity")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", choices=STUDIES, metavar="STUDY", help=f"One of: {', '.join(STUDIES)}.")
    parser.add_argument("--full", action="store_true", help="Use the paper's sizes. Without it, make a small trial.")
    parser.add_argument("--data", metavar="FILE", help="A laboratory's shots, in place of simulated ones.")
    parser.add_argument("--out", type=Path, metavar="DIR", help="By default studies/small or studies/full.")
    parser.add_argument("--shots", type=int, help="Simulate this many shots instead.")
    parser.add_argument("--epochs", type=int, help="Train the networks of `losses` for this many epochs.")


def run(arguments: argparse.Namespace) -> None:
    if (arguments.shots is not None and arguments.shots < 1000) or (
        arguments.epochs is not None and arguments.epochs < 1
    ):
        raise QtmlError("--shots must be at least 1000, and --epochs at least 1.")
    from qtml.paper.bench import Bench

    out = arguments.out or Path("studies") / ("full" if arguments.full else "small")
    bench = Bench(out.expanduser(), arguments.full, arguments.data, arguments.shots, arguments.epochs)
    importlib.import_module(f"qtml.paper.{arguments.study.replace('-', '_')}").run(bench)
