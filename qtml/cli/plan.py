"""`qtml plan`: the errors to expect, before the experiment."""

from typing import Any

from qtml.analysis.planning import expected_errors, plan_table
from qtml.cli.parsing import Parser, add_experiment_arguments
from qtml.errors import QtmlError
from qtml.inference.likelihood.filter_pass import Target
from qtml.tables import text_table

__all__ = ["Parser", "add_arguments", "run"]


def add_arguments(parser: Any) -> None:
    parser.add_argument("--shots", type=int, default=200_000, help="Training shots, for the errors to expect.")
    parser.add_argument("--target", type=float, default=0.01, help="The relative error to reach: 0.01 is 1%%.")
    parser.add_argument("--objective", type=Target, default="joint", help="What the fit will score.")
    parser.add_argument(
        "--calibrate", type=bool, default=True, help="Whether the detector is learned from the same shots."
    )
    add_experiment_arguments(parser)


def run(arguments: Any) -> None:
    if arguments.shots < 1 or not arguments.target > 0:
        raise QtmlError("--shots and --target must be above zero.")
    errors = expected_errors(arguments.device, arguments.protocol, arguments.objective, arguments.calibrate)
    print(text_table(*plan_table(arguments.device, errors, arguments.shots, arguments.target)))
    print("\nThese are training shots, which are 75% of a laboratory's file by default.")
