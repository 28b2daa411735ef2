"""`qtml simulate`: write simulated shots to qtml's own file."""

from pathlib import Path
from typing import Any, Literal

from qtml.cli.parsing import Parser, add_experiment_arguments
from qtml.detector.defects import Defects
from qtml.progress import counted
from qtml.shots.file import read_shots, write_shots
from qtml.shots.guards import disk_room
from qtml.simulation.simulator import Simulation
from qtml.simulation.sizes import FEWER
from qtml.tables import text_table

__all__ = ["Parser", "add_arguments", "run"]


def add_arguments(parser: Any) -> None:
    parser.add_argument("--out", type=str, required=True, metavar="FILE", help="The file to write.")
    parser.add_argument("--overwrite", action="store_true", help="Replace FILE if it exists.")
    parser.add_argument("--shots", type=int | float, default=200_000, help="How many shots, as 200000 or 2e5.")
    parser.add_argument("--seed", type=int, default=0, help="The same seed gives the same shots.")
    parser.add_argument("--step", type=float, default=Simulation.step, help="The longest integration step, in µs.")
    parser.add_argument("--trajectories", type=int, default=Simulation.trajectories, help="True trajectories to keep.")
    parser.add_argument("--backend", type=Literal["qtml", "qutip"], default="qtml", help="QuTiP is far slower.")
    add_experiment_arguments(parser)
    parser.add_class_arguments(Defects, "defects")


def run(arguments: Any) -> None:
    names = ("device", "shots", "protocol", "seed", "step", "trajectories", "backend")
    defects = None if arguments.defects == Defects() else arguments.defects
    simulation, out = Simulation(defects=defects, **{name: arguments[name] for name in names}), Path(arguments.out)
    chunks = simulation.chunks(16 if simulation.backend == "qutip" else None, disk_room(out.expanduser(), FEWER))
    write_shots(out.expanduser(), counted(chunks, simulation.shots, "Simulating"), overwrite=arguments.overwrite)
    print(text_table(["Wrote", str(out)], list(read_shots(out.expanduser()).summary().items())))
