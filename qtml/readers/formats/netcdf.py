"""netCDF files and `xarray.Dataset`s, whose dimensions have names and whose arrays have units."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qtml.errors import QtmlError
from qtml.readers.arrays import FOREIGN_ATTRIBUTES, Block, held
from qtml.readers.formats.fills import with_fills, with_valid_range
from qtml.readers.formats.hdf5 import leaves, open_hdf5, require_filters
from qtml.readers.mapping import ShotMapping
from qtml.readers.settings import text
from qtml.shots.guards import local_node, memory_room

_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_CF_CODING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
# What netCDF leaves where nothing was written, if a variable states no `_FillValue`. Bytes have none.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILLS |= {"i8": -9223372036854775806, "u8": 18446744073709551614, "f4": 15 * 2**119, "f8": 15 * 2**119}


def is_netcdf(file: h5py.File) -> bool:
    """Whether an HDF5 file is netCDF. One with complex numbers lacks the usual marker, but numbers its dimensions."""
    if "_NCProperties" in file.attrs:
        return True
    nodes = (file[name] for name in leaves(file, links=False))
    return any("_Netcdf4Dimid" in node.attrs or "_Netcdf4Coordinates" in node.attrs for node in nodes)


def read(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """A netCDF file, classic or based on HDF5."""
    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    if not (find_spec("xarray") and find_spec(engine)):
        raise QtmlError("it is a netCDF file, which needs an extra. Install it with: pip install 'qtml[netcdf]'")
    return _read_classic(path) if engine == "scipy" else _read_groups(path)


def _read_classic(path: Path) -> Iterator[Block]:
    import xarray

    block = Block("netCDF", {})
    with closing(xarray.backends.ScipyDataStore(str(path))) as store:
        _add(block, xarray.open_dataset(store, cache=False, **_UNDECODED), partial(_Unmapped, close=store.close))
        yield block


def _read_groups(path: Path) -> Iterator[Block]:
    import xarray

    block = Block("netCDF", {})
    with open_hdf5(path) as file:
        names = list(leaves(file))
        for name in names:
            node = local_node(file, name)
            if isinstance(node, h5py.Dataset):
                require_filters(node)
                if node.is_scale or node.dtype.kind == "O":  # xarray loads coordinates and text as it opens a file.
                    memory_room().claim(node.nbytes, f"`{name}`")
    with ExitStack() as stack:
        for group in dict.fromkeys(["", *(name.rpartition("/")[0] for name in names)]):
            store = xarray.backends.H5NetCDFStore.open(str(path), group=group or None, phony_dims="access")
            stack.enter_context(closing(store))
            _add(block, xarray.open_dataset(store, cache=False, **_UNDECODED), prefix=f"{group}/".lstrip("/"))
        yield block


class _Unmapped:
    """An array of a classic file, which SciPy maps. Closing it after each read gives the pages back; xarray reopens."""

    def __init__(self, base: Any, close: Callable[[], None]) -> None:
        self.base, self.close, self.shape, self.dtype = base, close, base.shape, base.dtype

    def __getitem__(self, where: tuple[slice, ...]) -> Any:
        values = np.array(self.base[where])
        self.close()
        return values


def read_dataset(dataset: Any, mapping: ShotMapping) -> Iterator[Block]:
    """A `Dataset`, or a `DataArray` of records with the settings as its coordinates."""
    import xarray

    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name="record").assign_attrs(dataset.attrs)
    if any(_CF_CODING & variable.attrs.keys() for variable in dataset.variables.values()):
        dataset = xarray.decode_cf(dataset, **_UNDECODED)
    block = Block("xarray", {})
    _add(block, dataset)
    yield block


def _add(block: Block, dataset: Any, wrap: Callable[[Any], Any] = lambda array: array, prefix: str = "") -> None:
    """Enter the variables and attributes of one group."""
    for dimension, size in dataset.sizes.items():
        labels = [text(label).lower() for label in dataset[dimension].values] if size == 2 else []
        if labels in (["q", "i"], ["im", "re"], ["imag", "real"]):
            dataset = dataset.isel({dimension: [1, 0]})
    for name, value in dataset.attrs.items():
        if str(name).lower() not in FOREIGN_ATTRIBUTES:
            block.arrays[f"{prefix}{name}"] = held(value)
    block.units[f"{prefix}dt"] = text(dataset.attrs.get("dt_units", dataset.attrs.get("dt_unit")))
    for name, variable in dataset.variables.items():
        name, unit = f"{prefix}{name}", text(variable.attrs.get("units", variable.attrs.get("unit")))
        array = _with_default_fill(wrap(variable), variable.encoding)
        block.arrays[name] = held(with_valid_range(array, variable.attrs, variable.encoding))
        block.units[name] = unit or block.units.get(name, "")
        if not any(str(dimension).startswith("phony_dim_") for dimension in variable.dims):
            block.dimensions[name] = tuple(map(str, variable.dims))


def _with_default_fill(array: Any, encoding: dict[str, Any]) -> Any:
    """xarray masks a stated `_FillValue`, but not the default one, which it unpacks like any number."""
    fill = _DEFAULT_FILLS.get(np.dtype(encoding.get("dtype", bool)).str[1:])
    if fill is None or np.isfinite(np.asarray(encoding.get("_FillValue", np.nan), float)).any():
        return array
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    return with_fills(array, [fill * scale + offset], abs(scale) / 2 if (scale, offset) != (1, 0) else 0)
