"""`Ledger`: what was read, what was left out, and what the user should be told."""

import logging
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qtml.errors import QtmlError
from qtml.readers.mapping import PER_SHOT_KEYS, ShotMapping
from qtml.readers.time_dependence import TimeDependence
from qtml.shots.guards import Room
from qtml.tables import printable

logger = logging.getLogger(__name__)


@dataclass
class Ledger:
    """The running account of one data set.

    Attributes:
        room: The space left for the shots.
        dropped: Shots left out now, by reason.
        inherited: Shots left out when a source of qtml's own was made, by reason.
    """

    mapping: ShotMapping
    room: Room
    sources: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    inherited: Counter[str] = field(default_factory=Counter)
    kept: int = 0
    kept_bins: int = 0

    def note(self, message: str) -> None:
        """Tell the user once, and keep it in the provenance."""
        if message not in self.notes:
            self.notes.append(message)
            logger.warning(printable(message))

    def provenance(self) -> dict[str, Any]:
        """The account so far, as JSON values."""
        keys = {
            key: f"(one value for each shot{' or source' * (key == 'condition')})"
            if key in PER_SHOT_KEYS and np.ndim(value)
            else value
            for key, value in self.mapping.given().items()
        }
        keys |= {key: {str(k): v for k, v in table.items()} for key, table in keys.items() if isinstance(table, dict)}
        keys |= {key: "(sampled from functions)" for key, value in keys.items() if isinstance(value, TimeDependence)}
        return {
            "sources": list(self.sources),
            "mapping": deepcopy(keys),
            "dropped": dict(self.dropped + self.inherited),
            "notes": list(self.notes),
        }

    def close(self) -> None:
        """Report the shots that were left out; an error if none remain."""
        reasons = ", ".join(f"{count:,} for {reason}" for reason, count in (+self.dropped).items())
        if not self.kept:
            names = ", ".join(source["name"] for source in self.sources[:3])
            cause = f"every shot was dropped ({reasons}). Check the mapping." if reasons else "there are no shots."
            raise QtmlError(printable(f"{names}: {cause}"))
        if self.mapping.demodulate and not self.kept_bins:
            raise QtmlError("No record is as long as one bin after `demodulate`. Check that it is in MHz, and `dt`.")
        if reasons:
            total = self.dropped.total()
            logger.warning("Dropped %s of %s shots: %s.", f"{total:,}", f"{total + self.kept:,}", reasons)
