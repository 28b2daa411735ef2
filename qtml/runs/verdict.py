"""What the held-out shots say of a learner that gives no parameters."""

from collections.abc import Mapping

from qtml.runs.results import Mean, Training
from qtml.tables import with_error

CLEAR = 2.5  # Paired standard errors by which a held-out score must win.


def verdict(excess: Mapping[str, Mean], training: Training, trusted: bool, smooths: bool) -> str | None:
    """What the held-out readouts say of a learner that gives no parameters.

    Args:
        excess: Its cross entropy less that of each baseline, shot by shot.
        trusted: Whether no check has failed.
    """
    if not trusted:
        return "Its scores cannot be trusted: see the failed checks."
    if (mean_evolution := excess.get("master_equation")) is None or not mean_evolution.stderr:
        return None
    lead = -mean_evolution.value / mean_evolution.stderr
    remedy = "Do not use its trajectories. Train for longer or on more shots, or pre-train it."
    if lead < -CLEAR:
        return f"It does worse than the master equation, which ignores the record, by {-lead:.1f} σ. {remedy}"
    if lead <= CLEAR:
        return f"The held-out shots cannot tell it from the master equation, which ignores the record. {remedy}"
    sentences = [f"It has learned from the record: it beats the master equation by {lead:.1f} σ."]
    if (gap := excess.get("true_states")) and gap.stderr:
        standing = "falls short of" if gap.value > CLEAR * gap.stderr else "cannot be told from"
        sentences.append(f"It {standing} the true states: its excess is {with_error(gap.value, gap.stderr)} nats.")
    if training.best_step is not None and training.best_step == training.steps:
        sentences.append("Its last weights were its best, so more training may help.")
    if smooths:
        sentences.append("It smooths: its states use later bins, and these scores test only the last state.")
    return " ".join(sentences)
