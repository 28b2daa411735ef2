"""Time and peak memory of `qtml import` at two sizes. Linux only.

python benchmarks/import_scaling.py [--layouts qnl npz] [--gigabytes 1 3] [--folder DIR]
"""

import argparse
import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from qtml.labels import PREPARATIONS

BINS = 200
PIECE = np.random.default_rng(0).standard_normal((5000, BINS, 2), np.float32)
IMPORT = """
import argparse, pathlib, re
from qtml.cli import import_
parser = argparse.ArgumentParser()
import_.add_arguments(parser)
import_.run(parser.parse_args())
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


def settings(shots):
    index = np.arange(shots)
    preparation, axis = np.array(PREPARATIONS, "S")[index % 6], np.array(list("xyz"), "S")[index // 6 % 3]
    return {"preparation": preparation, "axis": axis, "outcome": (1 - 2 * (index // 18 % 2)).astype("i1")}


def write_hdf5(path, size):
    pieces = round(size / PIECE.nbytes)
    with h5py.File(path, "w") as file:
        file.update(settings(pieces * len(PIECE)), dt=0.04)
        record = file.create_dataset("record", (pieces * len(PIECE), BINS, 2), "f4")
        for first in range(0, len(record), len(PIECE)):
            record[first : first + len(PIECE)] = PIECE


def write_qnl(path, size):
    with h5py.File(path, "w") as file:
        for index in range(round(size / PIECE.nbytes)):
            group = file.create_group(f"prep_g/meas_{'XYZ'[index % 3]}/t_{index // 3}")
            group.update(I_binned=PIECE[..., 0], Q_binned=PIECE[..., 1], dt_binned=4e-8)
            group["final_ro_results"] = np.arange(len(PIECE)) % 2


def repeated(size):
    shots = int(size / PIECE[0].nbytes)
    return np.broadcast_to(PIECE[0], (shots, BINS, 2)), settings(shots)


def write_npz(path, size):
    record, columns = repeated(size)
    with path.open("wb") as file:
        np.savez(file, record=record, dt=0.04, **columns)


def write_netcdf3(path, size):
    import xarray

    record, columns = repeated(size)
    variables = {name: ("shot", column) for name, column in columns.items()}
    variables |= {name: (("shot", "time"), record[..., i]) for i, name in enumerate("IQ")}
    xarray.Dataset(variables, attrs={"dt": 0.04}).to_netcdf(path, engine="scipy")


def write_csv(path, size):
    rows = io.StringIO()
    np.savetxt(rows, PIECE.mT.reshape(len(PIECE), -1), "+z,0.04" + ",%.9g" * 2 * BINS)
    with path.open("w") as file:
        print("preparation,dt", *(f"{name}{k}" for name in "IQ" for k in range(BINS)), sep=",", file=file)
        file.writelines([rows.getvalue()] * round(size / rows.tell()))


def write_qtml(path, size):
    write_hdf5(path.with_name("raw"), size)
    run_import(path.with_name("raw"), path)
    path.with_name("raw").unlink()


WRITERS = {
    write.__name__[6:]: write for write in (write_qnl, write_hdf5, write_npz, write_netcdf3, write_csv, write_qtml)
}


def run_import(source, out):
    """Seconds, and peak resident bytes."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", IMPORT, source, "--out", out], text=True)
    return time.perf_counter() - start, int(printed.split()[-1]) * 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", nargs="+", choices=WRITERS, default=["qnl", "hdf5", "npz"])
    parser.add_argument("--gigabytes", nargs="+", type=float, default=[1, 3])
    parser.add_argument("--folder", help="Where to write; it needs twice the largest size.")
    arguments = parser.parse_args()
    for layout in arguments.layouts:
        for gigabytes in arguments.gigabytes:
            with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
                source = Path(folder, "source")
                WRITERS[layout](source, gigabytes * 1e9)
                seconds, peak = run_import(source, Path(folder, "shots.h5"))
                size = source.stat().st_size / 1e9
                print(
                    f"{layout:8} {size:5.2f} GB {seconds:6.1f} s {seconds / size:5.1f} s/GB {peak / 1e6:5.0f} MB peak"
                )


if __name__ == "__main__":
    main()
