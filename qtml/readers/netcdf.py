"""netCDF files and `xarray.Dataset`s, whose dimensions have names and whose arrays have units."""

from collections.abc import Callable, Iterator
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from qtml.errors import QtmlError
from qtml.readers.arrays import FOREIGN_ATTRIBUTES, Block, held
from qtml.readers.hdf5 import leaves, open_hdf5
from qtml.readers.mapping import ShotMapping
from qtml.readers.records import axis_role
from qtml.readers.settings import text
from qtml.readers.timing import even_step
from qtml.shots.guards import local_node, memory_room


def read(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """A netCDF file, classic or based on HDF5."""
    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    if not (find_spec("xarray") and find_spec(engine)):
        raise QtmlError("it is a netCDF file, which needs an extra. Install it with: pip install 'qtml[netcdf]'")
    import xarray

    if engine == "h5netcdf":
        with open_hdf5(path) as checked:
            for name in leaves(checked):
                memory_room().claim(_eager_bytes(local_node(checked, name)), f"`{name}`")
    store = (
        xarray.backends.ScipyDataStore(str(path))
        if engine == "scipy"
        else xarray.backends.H5NetCDFStore.open(str(path))
    )
    with closing(store):
        dataset = xarray.open_dataset(store, decode_times=False, decode_timedelta=False, cache=False)
        for block in read_dataset(dataset, mapping, "netCDF"):
            if engine == "scipy":
                block.arrays = {name: held(_Unmapped(array(), store.close)) for name, array in block.arrays.items()}
            yield block


class _Unmapped:
    """An array of a classic file, which SciPy maps. Closing it after each read gives the pages back; xarray reopens."""

    def __init__(self, base: Any, close: Callable[[], None]) -> None:
        self.base, self.close, self.shape = base, close, base.shape

    def __getitem__(self, where: tuple[slice, ...]) -> Any:
        values = np.array(self.base[where])
        self.close()
        return values


def _eager_bytes(node: Any) -> int:
    """xarray loads coordinates and text as it opens a file."""
    return node.nbytes if hasattr(node, "nbytes") and (node.is_scale or node.dtype.kind == "O") else 0


def read_dataset(dataset: Any, mapping: ShotMapping, layout: str = "xarray") -> Iterator[Block]:
    """A `Dataset`, or a `DataArray` of records with the settings as its coordinates."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name="record").assign_attrs(dataset.attrs)
    for dimension, size in dataset.sizes.items():
        if size == 2 and [text(label).upper() for label in dataset[dimension].values] == ["Q", "I"]:
            dataset = dataset.isel({dimension: [1, 0]})
    attributes = {str(name): held(value) for name, value in dataset.attrs.items()}
    block = Block(layout, {name: array for name, array in attributes.items() if name.lower() not in FOREIGN_ATTRIBUTES})
    block.units["dt"] = text(dataset.attrs.get("dt_units", dataset.attrs.get("dt_unit")))
    roles = _roles(dataset, mapping)
    for name, variable in dataset.variables.items():
        name, unit = str(name), text(variable.attrs.get("units", variable.attrs.get("unit")))
        if variable.dtype.kind == "m":
            variable, unit = variable / np.timedelta64(1, "ns"), "ns"
        block.arrays[name] = held(variable)
        block.units[name] = unit or block.units.get(name, "")
        block.dimensions[name] = tuple(roles.get(dimension, str(dimension)) for dimension in variable.dims)
    times = [name for name, axes in block.dimensions.items() if len(axes) == 1 and axis_role(axes[0]) == "bins"]
    times = [name for name in times if name.lower() in ("t", "time", "times")]
    if times and mapping.dt is None and not block.usual("dt", ""):
        block.arrays["dt"] = held(even_step(block.require(times[0], "dt").read(), times[0]))
        block.units["dt"] = block.units[times[0]]
    yield block


def _roles(dataset: Any, mapping: ShotMapping) -> dict[Any, str]:
    """The dimension along which the settings lie runs over shots, whatever its name."""
    for key in ("preparation", "outcome", "length"):
        name = getattr(mapping, key)
        variable = dataset.variables.get(name if isinstance(name, str) else key)
        if variable is not None and variable.ndim == 1 and variable.size > 1:
            return {variable.dims[0]: "shots"}
    return {}
