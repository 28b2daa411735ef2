"""What a network asks of the conditions of its shots."""

from qtml.errors import QtmlError
from qtml.shots.conditions import conditions_in
from qtml.shots.shots import Shots


def require_condition(name: str, shots: Shots, trained_on: list[str]) -> None:
    """Raise unless the shots are of one condition at the most, and that is the one of the training shots, if any."""
    labels = conditions_in(shots)
    if len(labels) > 1:
        raise QtmlError(
            f"The shots are of {len(labels)} conditions, and {name} learns one dynamics for all its shots. Give it one "
            "condition, as `shots[shots.condition == value]`; fit the sweep with SDELearner's `vary`; or, if the "
            "device is the same in all, set the mapping key `condition` to none and leave out `blocks`."
        )
    if labels and trained_on and labels != trained_on:
        raise QtmlError(
            f"The shots are of the condition {labels[0]}, and this {name} was trained on {trained_on[0]}. Train one on "
            "these; or, if the device is the same, set the mapping key `condition` to none."
        )
