"""`qtml export`: a trained network as a program that runs without qtml."""

import argparse
import importlib
from pathlib import Path

import qtml
from qtml.errors import QtmlError
from qtml.runs.folder import find_run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="A run folder or a checkpoint.")
    parser.add_argument("--out", type=Path, metavar="FILE", help="The program; by default RUN/network.pt2.")
    parser.add_argument("--bins", type=int, help="Fix the number of bins, if the network cannot be traced for any.")
    parser.add_argument(
        "--module", action="append", default=[], help="Import this module first: it defines a learner of your own."
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace that file if it exists.")


def run(arguments: argparse.Namespace) -> None:
    for name in arguments.module:
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise QtmlError(f"Cannot import {name}: {error}. Run qtml in the folder that holds it.") from error
    out = arguments.out or find_run(arguments.run) / "network.pt2"
    written = qtml.export(arguments.run, out, bins=arguments.bins, overwrite=arguments.overwrite)
    print(f"Wrote {written}, which gives the learner's own trajectories. Open it with torch.export.load.")
