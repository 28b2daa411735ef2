"""`qtml inspect`: what qtml understands of a file."""

import argparse
import textwrap
from pathlib import Path

from qtml.atomic import atomic_path
from qtml.cli.import_ import Parser, add_mapping_arguments, mapping_from
from qtml.errors import QtmlError
from qtml.readers.load import load_shots
from qtml.readers.survey import survey
from qtml.tables import printable, text_table

__all__ = ["Parser", "add_arguments", "run"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", type=Path, metavar="FILE", help="Files or folders, read as one set.")
    parser.add_argument(
        "--plot",
        nargs="?",
        const=Path("inspect.png"),
        type=Path,
        metavar="IMAGE",
        help="Draw the mean records and the tomography into a .png, .pdf or .svg file; by default inspect.png.",
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace IMAGE if it exists.")
    add_mapping_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    plot = arguments.plot
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise QtmlError(
            f"--plot {plot} is not the name of a .png, .pdf or .svg file. Put --plot after the data's files."
        )
    mapping = mapping_from(arguments)
    try:
        shots = load_shots(arguments.sources, mapping)
    except QtmlError:
        if contents := survey(arguments.sources):
            print(contents, end="\n\n", flush=True)
        raise
    from qtml.analysis.inspection import inspect  # Only now: a bad file should be refused before torch is loaded.

    if plot:
        from qtml.analysis.inspection_figure import inspection_figure

        with atomic_path(plot.expanduser(), overwrite=arguments.overwrite) as staged:
            inspection_figure(shots).savefig(staged, format=plot.suffix[1:].lower(), dpi=130)
    found = inspect(shots)
    warnings = [textwrap.fill(f"WARNING: {printable(warning)}", 110) for warning in found.warnings] or ["No warnings."]
    print(
        "\n\n".join([*(text_table(*table) for table in found.tables), *warnings, *([f"Wrote {plot}"] if plot else [])])
    )
