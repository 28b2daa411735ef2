"""`evaluation.h5`: each held-out shot's scores, and a few trajectories."""

from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from qtml.atomic import atomic_path
from qtml.errors import QtmlError
from qtml.physics.sweep import LEAST_PROBABILITY
from qtml.runs.plots import Samples

FORMAT = 1


class HeldOut(NamedTuple):
    """Shot by shot: the outcome (0 for none), its predicted probability, and log p(record) (NaN if there is none)."""

    outcome: NDArray[np.int8]
    probability: NDArray[np.float64]
    record: NDArray[np.float64]

    def surprise(self) -> NDArray[np.float64]:
        """−log p of each readout."""
        return -np.log(self.probability[self.outcome != 0].clip(LEAST_PROBABILITY, 1))


def write_evaluation(path: Path, held_out: dict[str, HeldOut], samples: Samples) -> None:
    """So that `report` and `compare` need neither the data nor the learner's code."""
    with atomic_path(path) as staged, staged.open("wb+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(format="qtml evaluation", version=FORMAT, dt=samples.dt)
        file.attrs.update(observables=samples.observables, preparations=samples.preparations)
        file["samples/learned"], file["samples/true"] = samples.learned, samples.true
        for split, found in held_out.items():
            for name, column in found._asdict().items():
                file[f"{split}/{name}"] = column


def read_evaluation(path: Path) -> tuple[HeldOut, Samples]:
    """The validation and test shots as one held-out set, and the sample trajectories."""
    try:
        # Given a file object, HDF5 cannot follow links to other files.
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            if file.attrs["version"] != FORMAT:
                raise QtmlError(
                    f"{path} has format {file.attrs['version']}, which this qtml does not know. Upgrade it."
                )

            def read(name: str) -> Any:
                if file[name].external or file[name].is_virtual:
                    raise OSError("it points into other files")
                return file[name][()]

            held_out = HeldOut(*(np.concatenate([read(f"{s}/{n}") for s in ("val", "test")]) for n in HeldOut._fields))
            labels = (list(map(str, file.attrs[name])) for name in ("observables", "preparations"))
            return held_out, Samples(read("samples/learned"), read("samples/true"), float(file.attrs["dt"]), *labels)
    except (OSError, KeyError, RuntimeError) as error:
        raise QtmlError(f"Cannot read {path}: {error}. Restore it, or run the fit again.") from error
