"""One small experiment, and writers that save it as other programs do. They use nothing from qtml."""

import csv
import warnings
from dataclasses import dataclass

import h5py
import numpy as np
from scipy.io import savemat

PREPARATIONS = ["+z", "-z", "+x", "-x", "+y", "-y"]


@dataclass
class Experiment:
    record: np.ndarray
    length: np.ndarray
    preparation: np.ndarray
    axis: np.ndarray
    outcome: np.ndarray
    dt: float = 0.04

    def arrays(self, **changes):
        """The plain layout; a change to None leaves that array out."""
        return {name: value for name, value in (vars(self) | changes).items() if value is not None}

    def padded(self, value):
        return np.where((np.arange(self.record.shape[1]) < self.length[:, None])[..., None], self.record, value)

    def __getitem__(self, which):
        return Experiment(**{name: v if name == "dt" else v[which] for name, v in vars(self).items()})


def experiment(repeats=2, durations=(0, 3, 12), seed=0):
    """Shots sorted by setting, as in a QNL file. The samples are eighths, which every format stores exactly."""
    rng = np.random.default_rng(seed)
    settings = [(p, a, n) for p in sorted(PREPARATIONS) for a in "xyz" for n in durations for _ in range(repeats)]
    preparation, axis, length = map(np.array, zip(*settings, strict=True))
    record = rng.integers(-400, 400, (len(length), max(durations), 2)) / 8
    return Experiment(record, length, preparation, axis, rng.choice([1, -1], len(length)))


def assert_holds(shots, expected):
    np.testing.assert_array_equal(shots.length, expected.length)
    np.testing.assert_array_equal(shots.record, expected.padded(np.nan)[:, : expected.length.max()])
    np.testing.assert_array_equal(shots.preparation, expected.preparation)
    np.testing.assert_array_equal(shots.axis, expected.axis)
    np.testing.assert_array_equal(shots.outcome, expected.outcome)
    assert shots.dt == expected.dt
    assert shots.samples.dtype == np.float32


def write_npz(path, data, save=np.savez):
    with path.open("wb") as file:
        save(file, **data.arrays())


def write_compressed_npz(path, data):
    write_npz(path, data, np.savez_compressed)


def write_arrays(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, value in arrays.items():
            value = np.asarray(value)
            value = value.astype("S") if value.dtype.kind == "U" else value
            file.create_dataset(name, data=value, **(options if value.ndim else {}))


def write_hdf5(path, data):
    write_arrays(path, data.arrays())


def write_gzip_hdf5(path, data):
    write_arrays(path, data.arrays(), compression="gzip")


def write_matlab(path, data, compress=False):
    arrays = data.arrays(preparation=data.preparation.astype(object), length=data.length.astype(float))
    savemat(path, arrays, appendmat=False, do_compression=compress, oned_as="column")


def write_matlab_struct(path, data):
    savemat(path, {"run": data.arrays(axis="".join(data.axis))}, appendmat=False, do_compression=True)


def write_matlab_73(path, data):
    def put(name, value, kind):
        file[name] = np.atleast_2d(value).T
        file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return file[name].ref

    def chars(labels):
        return np.array([[ord(c) for c in label] for label in labels], np.uint16)

    with h5py.File(path, "w", userblock_size=512) as file:
        record = np.empty(data.record.shape[:2], [("real", "f8"), ("imag", "f8")])
        record["real"], record["imag"] = data.record[..., 0], data.record[..., 1]
        put("record", record, "double")
        for name in ("dt", "length", "outcome"):
            put(name, np.array(getattr(data, name), float), "double")
        put("axis", chars(data.axis), "char")
        cells = [put(f"#refs#/{i}", chars([label]), "char") for i, label in enumerate(data.preparation)]
        put("preparation", np.array(cells, h5py.ref_dtype), "cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def as_dataset(data):
    import xarray

    variables = {name: ("repetition", getattr(data, name)) for name in ("length", "preparation", "axis", "outcome")}
    variables["record"] = (("quadrature", "time", "repetition"), data.record.T)
    time = ("time", np.arange(data.record.shape[1]) * data.dt * 1e-6, {"units": "s"})
    return xarray.Dataset(variables, {"time": time, "quadrature": ["I", "Q"]})


def write_netcdf3(path, data):
    as_dataset(data).to_netcdf(path, engine="scipy")


def write_netcdf4(path, data):
    as_dataset(data).to_netcdf(path, engine="h5netcdf")


def write_complex_netcdf(path, data):
    """As QCoDeS and Quantify save complex data. The file has no `_NCProperties`."""
    dataset = as_dataset(data)
    dataset["record"] = dataset.record.sel(quadrature="I", drop=True) + 1j * dataset.record.sel(
        quadrature="Q", drop=True
    )
    with warnings.catch_warnings(action="ignore"):
        dataset.to_netcdf(path, engine="h5netcdf", invalid_netcdf=True)


def write_matlab_structs(path, data):
    """A struct array `shot(k).record`, with records of unequal lengths."""
    shots = np.empty((1, len(data.length)), [(name, object) for name in ("record", "preparation", "axis", "outcome")])
    for i, n in enumerate(data.length):
        shots[0, i] = data.record[i, :n] @ [1, 1j], data.preparation[i], data.axis[i], data.outcome[i]
    savemat(path, {"shot": shots, "dt": data.dt}, appendmat=False)


def write_qnl(path, data, names=("I_binned", "Q_binned", "dt_binned"), prefix="prep_{}/"):
    with h5py.File(path, "w") as file:
        for preparation, axis, length in set(zip(data.preparation, data.axis, data.length, strict=True)):
            part = data[(data.preparation == preparation) & (data.axis == axis) & (data.length == length)]
            index = 5 * sorted(set(data.length)).index(length)  # t_10 must follow t_5
            group = file.create_group(f"{prefix.format(preparation.upper())}meas_{axis.upper()}/t_{index}")
            group[names[0]], group[names[1]] = part.record[:, :length, 0], part.record[:, :length, 1]
            group[names[2]] = data.dt * 1e-6
            group["final_ro_results"] = np.where(part.outcome == 2, 2, (1 - part.outcome) / 2)


def sample_rows(data):
    rows = [["shot", "time (ns)", "I", "Q", "preparation", "axis", "outcome"]]
    for i, n in enumerate(data.length):
        samples = [[round(k * data.dt * 1000), *data.record[i, k]] for k in range(n)] or [["", "", ""]]
        rows += [[i, *sample, data.preparation[i], data.axis[i], data.outcome[i]] for sample in samples]
    return rows


def shot_rows(data):
    rows = [["preparation", "axis", "outcome", "dt", *(f"{q}{k}" for q in "IQ" for k in range(data.record.shape[1]))]]
    for i, record in enumerate(data.padded(np.nan)):
        samples = ["" if np.isnan(value) else value for value in record.T.ravel()]
        rows.append([data.preparation[i], data.axis[i], data.outcome[i], data.dt, *samples])
    return rows


def column_rows(data):
    return [list(row) for row in zip(*shot_rows(data), strict=True)]


def write_rows(path, rows, delimiter=",", encoding="utf-8"):
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)


WRITERS = {
    "npz": write_npz,
    "compressed npz": write_compressed_npz,
    "hdf5": write_hdf5,
    "gzip hdf5": write_gzip_hdf5,
    "matlab": write_matlab,
    "matlab struct": write_matlab_struct,
    "matlab 7.3": write_matlab_73,
    "netcdf 3": write_netcdf3,
    "netcdf 4": write_netcdf4,
    "netcdf 4, complex": write_complex_netcdf,
    "qnl": write_qnl,
    "csv by sample": lambda path, data: write_rows(path, sample_rows(data)),
    "csv by shot": lambda path, data: write_rows(path, shot_rows(data)),
    "tsv by column": lambda path, data: write_rows(path, column_rows(data), "\t"),
}
