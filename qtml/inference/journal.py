"""`Journal`: the sums of every pass that a fit has taken. They are all that it needs to go on after a stop."""

import hashlib
import json
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

import qtml
from qtml.errors import QtmlError
from qtml.inference.passes import Pass, Sums
from qtml.inference.terms.base import Array

log = logging.getLogger(__name__)

SAME_POINT = 1e-5  # Of each parameter's typical size. Another number of threads rounds the start differently.


class Entry(NamedTuple):
    """One pass: what it was, the values of the hypothesis, and its sums or else why it failed."""

    task: str
    point: Array
    sums: Sums
    failure: str | None = None


def _task(wanted: Pass) -> str:
    hypothesis, calibration = wanted.hypothesis, wanted.hypothesis.calibration
    about = wanted.purpose, wanted.detail, len(wanted), list(hypothesis.numbers()), calibration.skip
    return hashlib.sha256(repr((*about, calibration.mirrored.tolist())).encode()).hexdigest()[:16]


class Journal:
    """A saved pass is used only if the fit asks for just that one again. From the first that is not, all are dropped.

    So a fit that resumes with other limits, or under another release, is never given sums that are not its own.
    """

    def __init__(self, saved: list[Entry] | None = None) -> None:
        self._taken: list[Entry] = []
        self._saved = saved or []

    def __len__(self) -> int:
        return len(self._taken)

    def append(self, wanted: Pass, sums: Sums | QtmlError) -> None:
        point = np.array(list(wanted.hypothesis.numbers().values()), float)
        result = ((), str(sums)) if isinstance(sums, QtmlError) else (sums, None)
        self._taken.append(Entry(_task(wanted), point, *result))

    def replay(self, wanted: Pass) -> Sums | QtmlError | None:
        """The saved result of this pass, if it is the next one."""
        if not self._saved:
            return None
        entry, names = self._saved.pop(0), list(wanted.hypothesis.numbers())
        if entry.task == _task(wanted):
            gap = np.abs(entry.point - wanted.hypothesis.vector(names))
            if (gap <= SAME_POINT * wanted.hypothesis.limits(names)[2]).all():
                self._taken.append(entry)
                return QtmlError(entry.failure) if entry.failure else entry.sums
        log.info("The fit leaves its saved course after pass %d", len(self))
        self._saved = []
        return None

    def state(self) -> dict[str, Any]:
        """As one text and one tensor, which are quick to write after every pass."""
        entries = self._taken + self._saved
        index = [[e.task, e.failure, [x.shape for x in (e.point, *e.sums)]] for e in entries]
        values = np.concatenate([np.zeros(0), *(x.ravel() for e in entries for x in (e.point, *e.sums))])
        return {"version": qtml.__version__, "index": json.dumps(index), "values": torch.from_numpy(values)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Journal":
        if state["version"] != qtml.__version__:  # Its likelihood may have been mended since.
            return cls()
        values, entries = state["values"].cpu().numpy(), []
        for task, failure, shapes in json.loads(state["index"]):
            *arrays, values = np.split(values, np.cumsum([int(np.prod(shape)) for shape in shapes]))
            point, *sums = (array.reshape(shape) for array, shape in zip(arrays, shapes, strict=True))
            entries.append(Entry(task, point, tuple(sums), failure))
        return cls(entries)
