"""`Detector`: what the user knows of the detection chain."""

from dataclasses import dataclass

import numpy as np

from qtml.errors import QtmlError

LARGEST_ORDER = 32


@dataclass
class Detector:
    """What is known of the detection chain. Whatever is left out is learned, and its uncertainty counted.

    A number stands for all channels (or IQ pairs); a list gives each its own.

    Args:
        offset: The recorded value for no signal.
        gain: Recorded units for each unit of ΔM, at low frequency.
        angle: Rotation of the IQ plane in radians: the signal lies along (cos, sin) of it.
        skew: How far the Q axis leans toward I, in radians.
        mirrored: Whether Q has the opposite sign (for homodyne detection, I).
        delay: How far the record lags the qubit, in µs.
        whitening: The order of the autoregressive whitening filter (0 for none), or its coefficients for lags 1, 2, …
        skip: How many leading bins only fill the filter's memory.
        dead_time: Time between the preparation and the start of the record, in µs. It is never learned.
    """

    offset: float | list[float] | None = None
    gain: float | list[float] | None = None
    angle: float | list[float] | None = None
    skew: float | list[float] | None = None
    mirrored: bool | list[bool] | None = None
    delay: float | None = None
    whitening: int | list[float] | None = None
    skip: int | None = None
    dead_time: float = 0.0

    def __post_init__(self) -> None:
        order = self.whitening if isinstance(self.whitening, int) else len(self.whitening or ())
        if not 0 <= order <= LARGEST_ORDER:
            raise QtmlError(f"The whitening order is {order}. Give 0 to {LARGEST_ORDER}; rebin if that is too few.")
        if self.gain is not None and not np.all(np.asarray(self.gain) > 0):
            raise QtmlError(f"The detector's `gain` is {self.gain}. It must be above zero; `angle` gives the sign.")
        if (self.skip or 0) < 0 or self.dead_time < 0:
            raise QtmlError("The detector's `skip` and `dead_time` must not be negative.")

    def learns(self, quantity: str) -> bool:
        given = getattr(self, quantity)
        return given is None or (quantity == "whitening" and isinstance(given, int))
