"""What is said of a device model after its fit. Each field is a key of `results.json`; None is left out."""

import math
from dataclasses import dataclass, field
from typing import Any

RUN = "<run>"  # In the commands that a check advises, until the results are written into the run's folder.


@dataclass
class Quantity:
    """A parameter, or a quantity derived from the parameters.

    Attributes:
        error: The ± that is printed: the next two together.
        stderr: The statistical error. A lopsided quantity has only its interval.
        systematic: What the terms that were held could do to it.
        interval: 95%, of both errors together.
        true: For simulated shots.
        determined: False if the data cannot tell it. It then has no errors.
        added: True if the fit freed it by itself.
    """

    value: float
    unit: str
    error: float | None = field(default=None, init=False)
    stderr: float | None = None
    systematic: float | None = None
    interval: list[float] | None = None
    true: float | None = None
    fixed: bool | None = None
    at_bound: bool | None = None
    determined: bool | None = None
    added: bool | None = None

    def __post_init__(self) -> None:
        self.error = None if self.stderr is None else math.hypot(self.stderr, self.systematic or 0.0)


@dataclass
class Correlation:
    """Of the parameters' total errors."""

    names: list[str]
    matrix: list[list[float]]


@dataclass
class Covariance:
    """Of the parameters and the derived quantities that have an error."""

    names: list[str]
    total: list[list[float]]
    statistical: list[list[float]]


@dataclass
class AddedTerm:
    """A term that the data asked for.

    Attributes:
        family: `apparatus` or `model`.
        significance: Given all the other terms, in standard deviations.
        size: In words.
        suspect: True if the fit leaves a misfit, for which this term may only stand in.
    """

    family: str
    meaning: str
    significance: float
    size: str
    suspect: bool | None = None


@dataclass
class Fit:
    """What was fitted, for `compare`, and the log of what the fit decided on its way."""

    shots: int
    log_likelihood: float
    order: int
    free: list[str]
    detector_numbers: int
    values: dict[str, float]
    bounds: dict[str, list[float]]
    objective: str
    scheme: str
    structure: dict[str, Any]
    known: dict[str, list[float]] | None = None
    decisions: list[str] | None = None


@dataclass
class Reduction:
    """A reduced filter against the whole one, on a sample of the training shots.

    Attributes:
        kept: How many numbers carry its state, `of` so many.
        log_likelihood_error: The scatter of a shot's.
        trajectory_error: The mean of |r̂ − r|², in the median shot.
        shift: The most that this moves a parameter other than SPAM, r.m.s., in standard errors.
    """

    kept: int
    of: int
    log_likelihood_error: float
    trajectory_error: float
    shift: float


@dataclass
class Sweep:
    """The labels of the conditions, and the parameters that have an entry `name[label]` for each."""

    conditions: list[str]
    vary: list[str]


@dataclass
class Dwells:
    """How long the qubit seems to stay in one level: counts between `edges` in µs, and those that the model gives."""

    edges: list[float]
    data: list[int]
    model: list[float]


@dataclass
class Jumps:
    """Of the likeliest path through a sample of the records, which lasts `duration` µs.

    Attributes:
        dwells: For `ground` and `excited`. Stays that the start or the end of a record cuts are left out.
    """

    count: int
    duration: float
    dwells: dict[str, Dwells]


@dataclass
class Assignment:
    """How often traces are assigned to the other state than their label's, as the mean over both labels.

    Attributes:
        errors: For the `model`, the best `boxcar` and a `matched filter`.
        shots: The held-out shots on which they were measured.
    """

    errors: dict[str, Quantity]
    shots: int


@dataclass
class Curve:
    """Means over shots at some times in µs, with their errors and the model's prediction."""

    time: list[float]
    data: list[float]
    stderr: list[float]
    model: list[float]


@dataclass
class Spectrum:
    """The noise's power in each channel against the frequency in MHz. Both kinds are 1 at low frequency."""

    frequency: list[float]
    recorded: list[list[float]]
    whitened: list[list[float]]


@dataclass
class Curves:
    """For the report.

    Attributes:
        mean_record: By channel, then by preparation, in units of ΔM/Δt.
        tomography: The frequency of the first outcome, by readout axis, then by preparation.
        conditions: For a sweep, a few of its conditions have those two, and the whole has none.
    """

    mean_record: dict[str, dict[str, Curve]]
    tomography: dict[str, dict[str, Curve]]
    spectrum: Spectrum | None
    conditions: dict[str, "Curves"] | None = None


@dataclass(kw_only=True)
class Findings:
    """All of it. A fit with no covariance has only the first two.

    Attributes:
        calibration: The detector's fitted numbers, such as `gain.0`, with their errors.
        undetermined: Sets of numbers that can only be told as a combination.
        budget: For each term that was held, its share of each quantity's systematic error.
        added: The terms that the fit added, by name.
        apparatus: The numbers of the apparatus's terms.
        meanings: Of the names of the model's parameters and derived quantities, in words.
        remarks: What must be said beside the result.
    """

    parameters: dict[str, Quantity]
    derived: dict[str, Quantity]
    correlation: Correlation | None = None
    covariance: Covariance | None = None
    calibration: dict[str, Quantity] | None = None
    undetermined: list[list[str]] | None = None
    budget: dict[str, dict[str, float]] | None = None
    added: dict[str, AddedTerm] | None = None
    apparatus: dict[str, float] | None = None
    meanings: dict[str, str] | None = None
    remarks: list[str] | None = None
    fit: Fit | None = None
    reduction: Reduction | None = None
    sweep: Sweep | None = None
    jumps: Jumps | None = None
    assignment: Assignment | None = None
    checks: dict[str, dict[str, Any]] | None = None
    curves: Curves | None = None
