"""On first use, the kernel for larger models is compiled in a second process while this one compiles the qubit's."""

import os
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

import qtml
from qtml.inference.trajectories.trajectories import filter_shots
from qtml.kernels.exact import exact_sweep
from qtml.kernels.general import general_sweep
from qtml.kernels.runtime import awaits_caching
from qtml.kernels.threads import thread_count
from qtml.physics.models.qutrit import QutritModel


@cache
def compile_ahead() -> None:
    """Nothing waits for that process. If it is late or fails, the fit compiles the kernel itself."""
    if thread_count(2) < 2 or not (awaits_caching(exact_sweep) and awaits_caching(general_sweep)):
        return
    command, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    settings = {"PYTHONPATH": str(Path(qtml.__file__).parents[1]), "OMP_NUM_THREADS": "1"}
    with suppress(OSError):
        process = subprocess.Popen(command, env=os.environ | settings, stdin=quiet, stdout=quiet, stderr=quiet)
        threading.Thread(target=process.wait, daemon=True).start()


if __name__ == "__main__":
    filter_shots(QutritModel(), qtml.load_shots({"record": [[[0.0, 0.0]]], "dt": 0.04, "preparation": ["+z"]}))
