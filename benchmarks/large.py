"""Memory and time of `simulate`, `fit` and `predict` on a very large file, and how time grows with shots and bins.

python benchmarks/large.py FOLDER [SHOTS]        Ten million shots need 33 GB in FOLDER. Linux only.
"""

import re
import subprocess
import sys
import time
from pathlib import Path

import qtml
from qtml.analysis.reporting import read_curves
from qtml.shipped import CONFIGS

CONFIG = CONFIGS / "lab.yaml"


def measured(*arguments):
    """Seconds, the peak of private memory in GB, and what the command printed."""
    began, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "qtml", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    while process.poll() is None:
        found = re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        peak = max(peak, int(found[1]) if found else 0)
        time.sleep(0.05)
    output = process.stdout.read()
    assert process.returncode == 0, output
    return time.perf_counter() - began, peak * 1024 / 1e9, output


def case(folder, shots, duration):
    """The simulator's step is coarse here, since only the cost of the size matters."""
    path, root = folder / "shots.h5", folder / f"run-{shots}-{duration}"
    sizes = ["--shots", shots, "--protocol.max_duration", duration, "--step", 0.01, "--trajectories", 0]
    found = {"simulate": measured("simulate", "--out", path, "--overwrite", *sizes)}
    fit = [
        "--config",
        CONFIG,
        "--data.path",
        path,
        "--model.device_model.free",
        "[]",
        "--trainer.default_root_dir",
        root,
    ]
    found["fit"] = measured("fit", *fit)
    found["predict"] = measured("predict", *fit, "--out", folder / "trajectories.h5", "--overwrite")
    (folder / "trajectories.h5").unlink()
    rate = max(read_curves(qtml.Run(root).folder)["throughput/bins_per_second"][1])
    size = path.stat().st_size / 1e9
    costs = "; ".join(f"{name} {seconds:.0f} s, {memory:.2f} GB" for name, (seconds, memory, _) in found.items())
    print(
        f"{shots:,} shots to {duration} µs ({size:.2f} GB): {costs}; a pass {1e9 / rate:.1f} ns a bin",
        flush=True,
    )
    path.unlink()


if __name__ == "__main__":
    scratch = Path(sys.argv[1])
    case(scratch, 200_000, 8)
    case(scratch, 200_000, 80)
    case(scratch, 2_000_000, 8)
    case(scratch, int(sys.argv[2]) if len(sys.argv) > 2 else 10_000_000, 8)
