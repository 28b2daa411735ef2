"""qtml's own shot file: HDF5 with ragged records, written as a stream and read as a memory map."""

import json
import mmap
import os
import platform
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from qtml import __version__
from qtml.atomic import atomic_path
from qtml.errors import QtmlError
from qtml.shots.conditions import joined_index, with_ordered_conditions
from qtml.shots.drive_table import DriveTable
from qtml.shots.guards import MAX_BINS, local_node, memory_room, reading
from qtml.shots.joining import require_alike
from qtml.shots.shots import Shots, Truth, packed_start, ragged_rows

FORMAT = "qtml-shots"
# Version 2 adds conditions, and 3 unobserved bins. A file has the lowest that holds it, for older releases to read.
VERSION = 3
DTYPES = {
    "samples": "<f4",
    "length": "<i8",
    "preparation_index": "<i2",
    "axis_index": "<i2",
    "outcome": "i1",
    "truth/probability": "<f4",
    "truth/kept": "u1",
    "truth/states": "<f4",
    "drive/waveforms": "<f4",
    "drive/index": "<i4",
    "condition_index": "<i4",
    "description": "u1",
}
_COLUMNS = ("length", "preparation_index", "axis_index", "outcome")
_SAMPLES_OFFSET = 1 << 16
_BLOCK = 1 << 24


@dataclass
class _Spool:
    """An array that grows at the end of an open file."""

    file: IO[bytes]
    dtype: str
    shape: tuple[int, ...] = (0,)
    crc: int = 0

    def append(self, rows: NDArray[Any]) -> None:
        rows = np.ascontiguousarray(rows, self.dtype)
        self.file.write(rows.reshape(-1).data)
        self.crc = zlib.crc32(rows.reshape(-1).data, self.crc)
        self.shape = (self.shape[0] + len(rows), *rows.shape[1:])


def write_shots(path: str | os.PathLike[str], chunks: Iterable[Shots], *, overwrite: bool = False) -> int:
    """Write the chunks as one data set, holding one at a time, and return the number of shots.

    The provenance is the last chunk's. The truth is kept if every chunk has one, of the same device, and so
    are the conditions if every chunk has them.
    """
    with atomic_path(path, overwrite=overwrite) as staged, ExitStack() as stack:
        raw = stack.enter_context(staged.open("r+b"))
        # A contiguous dataset cannot grow. So the samples are streamed to a fixed offset, and declared once their
        # number is known; the alignment makes HDF5 allocate them at that very offset.
        aligned = {"alignment_threshold": _SAMPLES_OFFSET, "alignment_interval": _SAMPLES_OFFSET}
        file = stack.enter_context(h5py.File(raw, "w", libver=("v108", "v108"), **aligned))
        spools = {
            name: _Spool(
                raw if name == "samples" else stack.enter_context(tempfile.TemporaryFile(dir=staged.parent)), t
            )
            for name, t in DTYPES.items()
        }
        raw.seek(_SAMPLES_OFFSET)
        description = _stream(chunks, spools)
        spools["description"].append(np.frombuffer(json.dumps(description, default=_as_json).encode(), np.uint8))
        has_group = {"truth": description["true_parameters"] is not None, "drive": description["drives"]}
        has_group["condition_index"] = "conditions" in description
        version = 3 if "gaps" in description else 2 if "conditions" in description else 1
        for name, spool in spools.items():
            if has_group.get(name.partition("/")[0], True):
                _declare(file, name, spool, raw)
        file.attrs.update(format=np.bytes_(FORMAT), version=version, dt=description["dt"], dt_units=np.bytes_("us"))
        file["samples"].attrs["units"] = np.bytes_("sqrt(us)" if description["calibrated"] else "as recorded")
    return spools["length"].shape[0]


def _as_json(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _stream(chunks: Iterable[Shots], spools: dict[str, _Spool]) -> dict[str, Any]:
    """Append every chunk to the spools, and describe the whole."""
    first, calibrated, parameters, drives = None, True, None, DriveTable()
    conditions: dict[str, int] | None = {}
    gaps, preparations = False, tuple[str, ...]()
    for chunk in chunks:
        if first is None:
            first, parameters = chunk, chunk.truth.parameters if chunk.truth else None
        require_alike(first, chunk)
        preparations = max(preparations, chunk.preparations, key=len)
        calibrated = calibrated and bool(chunk.calibrated)
        if chunk.truth is None or chunk.truth.parameters != parameters:
            parameters = None
        if chunk.waveforms is not None:
            spools["drive/index"].append(drives.add(chunk))
        if chunk.condition_index is None:
            conditions = None
        elif conditions is not None:
            spools["condition_index"].append(joined_index(chunk, conditions))
        for part in chunk.chunks():
            spools["samples"].append(part.packed_samples())
            gaps = gaps or part.has_gaps
            for name in _COLUMNS:
                spools[name].append(getattr(part, name))
            if parameters is not None and (truth := part.truth):
                kept = truth.start >= 0
                spools["truth/probability"].append(truth.probability)
                spools["truth/kept"].append(kept)
                spools["truth/states"].append(truth.states[ragged_rows(truth.start[kept], part.length[kept] + 1)])
    if first is None:
        raise QtmlError("There are no shots to write.")
    if first.waveforms is not None:
        spools["drive/waveforms"].append(drives.waveforms())
    optional = {"conditions": list(conditions or ()), "gaps": gaps}
    return {
        "dt": float(first.dt),
        "calibrated": calibrated,
        "preparations": preparations,
        "axes": first.axes,
        "drives": first.waveforms is not None,
        "true_parameters": parameters,
        "provenance": chunk.provenance,
        "qtml_version": __version__,
    } | {key: value for key, value in optional.items() if value}


def _declare(file: h5py.File, name: str, spool: _Spool, raw: IO[bytes]) -> None:
    """Make a contiguous dataset of a spool, copying its bytes unless they already lie in place."""
    size = int(np.prod(spool.shape)) * np.dtype(spool.dtype).itemsize
    origin = _SAMPLES_OFFSET if spool.file is raw else 0
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = file.create_dataset(name, spool.shape, spool.dtype, dcpl=plan, fill_time="never")
    if spool.file is not raw or dataset.id.get_offset() != origin:
        if spool.file is raw and size >= _SAMPLES_OFFSET:
            raise RuntimeError(f"HDF5 {h5py.version.hdf5_version} ignored the alignment of the samples.")
        for done in range(0, size, _BLOCK):
            spool.file.seek(origin + done)
            block = spool.file.read(min(_BLOCK, size - done))
            raw.seek(dataset.id.get_offset() + done)
            raw.write(block)
    dataset.attrs["crc32"] = np.uint32(spool.crc)


def is_shot_file(file: h5py.File) -> bool:
    """Whether an open HDF5 file says that it is qtml's own."""
    name = file.attrs.get("format")
    return isinstance(name, str | bytes) and name in (FORMAT, FORMAT.encode())


def read_shots(path: str | os.PathLike[str], *, verify: bool = False) -> Shots:
    """The shots in a file of qtml's own. Records and true states are mapped, not loaded.

    Lengths, indices and drives are always checked. `verify` also reads the mapped arrays once, for damage and for NaN.
    """
    with reading(path), Path(path).open("rb") as raw, h5py.File(raw, "r") as file:
        if not is_shot_file(file):
            raise QtmlError("it is not a qtml shot file. Convert it with `qtml import`.")
        if (version := int(file.attrs["version"])) > VERSION:
            raise QtmlError(f"its format version is {version}, and this qtml reads up to {VERSION}. Upgrade qtml.")
        description = json.loads(_load(file, "description").tobytes())
        columns: dict[str, Any] = {name: _load(file, name) for name in _COLUMNS}
        if description.get("drives"):
            columns |= {"waveforms": _load(file, "drive/waveforms", 3), "waveform": _load(file, "drive/index")}
        if description.get("conditions"):
            columns["condition_index"] = _load(file, "condition_index")
        truth, gaps = None, bool(description.get("gaps"))
        if description["true_parameters"] is not None:
            kept = _load(file, "truth/kept") != 0
            truth = Truth(
                probability=_load(file, "truth/probability"),
                states=_map(file, "truth/states", raw, verify),
                start=np.where(kept, packed_start(np.where(kept, columns["length"] + 1, 0)), -1),
                parameters=dict(description["true_parameters"]),
            )
            _require(
                len(kept) == len(truth.probability) == len(columns["length"]), "the truth does not match the shots"
            )
            _require((columns["length"][kept] + 1).sum() == len(truth.states), "the true states do not match the shots")
        shots = Shots(
            samples=_map(file, "samples", raw, verify, gaps),
            may_have_gaps=gaps,
            start=packed_start(columns["length"]),
            dt=float(description["dt"]),
            preparations=tuple(map(str, description["preparations"])),
            axes=tuple(map(str, description["axes"])),
            conditions=tuple(map(str, description.get("conditions", ()))),
            calibrated=bool(description["calibrated"]),
            truth=truth,
            provenance=dict(description["provenance"]),
            **columns,
        )
        _require(file.attrs["dt"] == shots.dt, "its two copies of `dt` differ")
        _check_indices(shots)
    return with_ordered_conditions(shots)


def stream_shots(path: str | os.PathLike[str]) -> Iterator[Shots]:
    """The verified shots of a file in chunks, giving back the pages of each before mapping in the next."""
    shots = read_shots(path, verify=True)
    arrays = [shots.samples, *([shots.truth.states] if shots.truth else [])]
    maps = [view.obj for array in arrays if isinstance(view := getattr(array.base, "base", None), memoryview)]
    for chunk in shots.chunks():
        yield chunk
        for mapped in maps:
            if isinstance(mapped, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
                mapped.madvise(mmap.MADV_DONTNEED)


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise QtmlError(f"the file is corrupt or was edited: {problem}. Import or simulate it again.")


def _check_indices(shots: Shots) -> None:
    """Compiled kernels index with these, unchecked."""
    _require(all(len(getattr(shots, name)) == len(shots) for name in _COLUMNS), "its columns differ in length")
    _require(0 < shots.dt < np.inf and shots.channels > 0, "it has no bin width, or no channel")
    for name, low, high in (
        ("length", 0, MAX_BINS),
        ("preparation_index", 0, len(shots.preparations) - 1),
        ("axis_index", -1, len(shots.axes) - 1),
    ):
        column = getattr(shots, name)
        _require(((low <= column) & (column <= high)).all(), f"`{name}` is outside {low} to {high}")
    _require(shots.length.sum() == len(shots.samples), "the lengths do not add up to the number of samples")
    if (conditions := shots.condition_index) is not None:
        fitting = len(conditions) == len(shots) and ((conditions >= 0) & (conditions < len(shots.conditions))).all()
        _require(fitting, "`condition_index` does not match the shots and their conditions")
    if shots.waveforms is not None and shots.waveform is not None:
        (count, bins, _), index = shots.waveforms.shape, shots.waveform
        _require(len(index) == len(shots), "`drive/index` does not match the shots")
        _require(((index >= 0) & (index < count)).all(), f"`drive/index` is outside 0 to {count - 1}")
        _require(shots.waveforms.size, "`drive/waveforms` is empty")
        _require(bins >= shots.longest, "`drive/waveforms` is shorter than the longest shot")
        _require(np.isfinite(shots.waveforms).all(), "`drive/waveforms` holds NaN or infinity")


def _dataset(file: h5py.File, name: str, ndim: int) -> h5py.Dataset:
    dataset = local_node(file, name)
    _require(isinstance(dataset, h5py.Dataset), f"`{name}` is missing")
    _require(dataset.dtype == DTYPES[name] and dataset.ndim == ndim, f"`{name}` has the wrong type or shape")
    return dataset


def _require_checksum(dataset: h5py.Dataset, crc: int) -> None:
    _require(dataset.attrs.get("crc32", crc) == crc, f"`{dataset.name[1:]}` does not match its checksum")


def _load(file: h5py.File, name: str, ndim: int = 1) -> NDArray[Any]:
    dataset = _dataset(file, name, ndim)
    memory_room().claim(dataset.nbytes, f"`{name}`")
    values = dataset[()]
    _require_checksum(dataset, zlib.crc32(values))
    return values


def _map(file: h5py.File, name: str, raw: IO[bytes], verify: bool, gaps: bool = False) -> NDArray[np.float32]:
    dataset = _dataset(file, name, 2)
    offset = dataset.id.get_offset()
    if offset is None or offset % 4 or dataset.size == 0:  # Empty, or compressed by another tool.
        memory_room().claim(dataset.nbytes, f"`{name}`")
        values = dataset[()]
    else:
        values = np.frombuffer(_mapped(raw), np.float32, dataset.size, offset).reshape(dataset.shape)
    if verify:
        crc = 0
        for block in _blocks(dataset):
            crc = zlib.crc32(block.data, crc)
            values_seen = block[~np.isnan(block).all(1)] if gaps else block
            _require(np.isfinite(values_seen).all(), f"`{name}` holds NaN or infinity")
        _require_checksum(dataset, crc)
    return values


def _blocks(dataset: h5py.Dataset) -> Iterator[NDArray[np.float32]]:
    rows = max(1, _BLOCK // (4 * max(1, dataset.shape[1])))
    return (dataset[first : first + rows] for first in range(0, len(dataset) if dataset.size else 0, rows))


def _mapped(raw: IO[bytes]) -> mmap.mmap:
    """The whole file, copy-on-write because torch wants writable arrays; read-only where the system refuses that."""
    try:
        if platform.system() == "Linux" and platform.machine() in ("x86_64", "aarch64"):
            no_reserve = getattr(mmap, "MAP_NORESERVE", 0x4000)  # Without it, a file larger than memory is refused.
            return mmap.mmap(raw.fileno(), 0, flags=mmap.MAP_PRIVATE | no_reserve)
        return mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_COPY)
    except OSError:
        return mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
