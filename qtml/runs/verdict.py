"""What the held-out shots say of a learner that gives no parameters."""

from qtml.runs.results import Mean, Results
from qtml.tables import with_error

CLEAR = 2.5  # Paired standard errors by which a held-out score must win.
RECORD_LEAD = "unexplained_record"  # The one of a learner's `scores` that is its record's gain over the device model.

IMPROVE = "To improve the network, train it for longer or on more shots; `configs/pinn.yaml` is our best recipe."


def verdict(results: Results) -> str | None:
    """How it stands to the master equation, to the fitted device model and to the true states."""
    if results.checks:
        return "Its scores cannot be trusted: see the failed checks."
    excess = {name: means["held_out"] for name, means in results.excess.items() if means["held_out"].stderr}
    against_model = _against_device_model(results, excess.get("device_model"))
    if "master_equation" not in excess:
        return " ".join(against_model) or None
    lead = -_sigmas(excess["master_equation"])
    if lead <= CLEAR:
        standing = f"It does worse than the master equation, which ignores the record, by {-lead:.1f} σ."
        if lead >= -CLEAR:
            standing = "The held-out shots cannot tell it from the master equation, which ignores the record."
        return " ".join([standing, *against_model[:1], "Do not use its trajectories.", IMPROVE])
    sentences = [*against_model, f"It has learned from the record: it beats the master equation by {lead:.1f} σ."]
    if gap := excess.get("true_states"):
        standing = "falls short of" if _sigmas(gap) > CLEAR else "cannot be told from"
        sentences.append(f"It {standing} the true states: its excess is {with_error(gap.value, gap.stderr)} nats.")
    if results.smooths:
        sentences.append("It smooths: its states use later bins, and these scores test only the last state.")
    return " ".join(sentences)


def _sigmas(mean: Mean) -> float:
    return mean.value / mean.stderr if mean.stderr else 0.0


def _against_device_model(results: Results, excess: Mean | None) -> list[str]:
    """The standing first, then how far apart the two are, and what follows."""
    scored, distance = "readouts", []
    if results.device_model_distance is not None:
        distance = [f"Its trajectories differ from the device model's by {results.device_model_distance:.1e} in |Δr|²."]
    if excess is None and (gain := results.scores.get(RECORD_LEAD)) and gain.stderr:
        scored, excess = "records", Mean(-gain.value, gain.stderr)
    if excess is None:
        return ["No held-out score ranks it against the fitted device model.", *distance] if distance else []
    size = f"{with_error(abs(excess.value), excess.stderr)} nats a shot ({abs(_sigmas(excess)):.1f} σ)"
    if _sigmas(excess) > CLEAR:
        standing = f"It predicts the held-out {scored} worse than the fitted device model, by {size}."
        return [standing, *distance, f"Prefer the device model, which `configs/lab.yaml` fits. {IMPROVE}"]
    if _sigmas(excess) < -CLEAR:
        standing = f"It predicts the held-out {scored} better than the fitted device model, by {size}."
        advice = "Fit `configs/lab.yaml` and read its checks, or try a larger model, such as `configs/cavity.yaml`."
        return [standing, *distance, f"So the device model lacks something. {advice}"]
    return [f"The held-out {scored} cannot tell it from the fitted device model.", *distance]
