"""`Thresholds`: the numbers that decide the result of a device model's fit.

The table in docs/how-a-fit-works.md is made from this class. Tolerances of rounding stay beside their code.
"""

from dataclasses import dataclass, field, fields
from typing import Any

# Units. Gains and penalties are in χ², which is twice the log-likelihood.
SIGMA, CHI2, LOG, SHOTS, BINS, SHARE, COUNT = "σ", "χ²", "ln L", "shots", "bins", "share", ""
SIZES = "typical sizes"  # Those of `Hypothesis.limits`.

# The scripts in benchmarks/ by which a change of each is judged.
SPEED, LABS, TRUST, RECOVERY = "command", "laboratories", "trust", "recovery"
CAVITIES, OTHER, JUMPS = "cavities", "other_experiments", "jumps"


def _is(value: Any, unit: str, benchmark: str, reason: str) -> Any:
    return field(default=value, metadata={"unit": unit, "benchmark": benchmark, "reason": reason})


@dataclass(frozen=True)
class Thresholds:
    """A sample size is a pair: what a qubit gets, and the least that a larger system does."""

    # Samples.
    search_shots: tuple[int, int] = _is(
        (4000, 1000), SHOTS, RECOVERY, "Enough to tell starts apart, and to see most signals."
    )
    selection_shots: tuple[int, int] = _is((30_000, 3000), SHOTS, LABS, "Enough to calibrate, and to see most terms.")
    refine_shots: tuple[int, int] = _is((200_000, 6000), SHOTS, SPEED, "A stage between those and all the shots.")
    check_shots: tuple[int, int] = _is((40_000, 8000), SHOTS, TRUST, "For the Hessian, curves and innovations.")
    least_sample: int = _is(200, SHOTS, OTHER, "No sample is smaller, however long its shots.")
    sample_bins: int = _is(600, BINS, OTHER, "A sample of longer shots has fewer of them.")
    small_state: int = _is(12, COUNT, CAVITIES, "Past a state of so many numbers, samples shrink with the work.")
    next_sample: int = _is(4, "factor", SPEED, "By which a sample grows if it leaves a check undecided.")
    growth: float = _is(3, "factor", SPEED, "The stage between pays only if all the shots are so many times more.")
    shots_per_parameter: int = _is(5, SHOTS, OTHER, "With fewer, the scores' scatter says little of the information.")
    scan_bins: int = _is(6_000_000, BINS, RECOVERY, "For the mean records that the scan compares.")
    correlation_bins: int = _is(3_000_000, BINS, OTHER, "For the scan of steady records.")
    level_bins: int = _is(400_000, BINS, OTHER, "For the two levels of a record of jumps.")
    comparison_bins: int = _is(50_000, BINS, CAVITIES, "For comparing a reduced filter with the whole one.")

    # The climb.
    converged: float = _is(0.05, SIGMA, TRUST, "The last climb ends so near its optimum.")
    rough: float = _is(0.7, SIGMA, SPEED, "The same for the climbs before it.")
    near: float = _is(2.0, SIGMA, SPEED, "Near enough for a score test.")
    slack: float = _is(0.05, LOG, RECOVERY, "A step that loses more is taken back.")
    unresolved: float = _is(2.0, LOG, SPEED, "A smaller change may be rounding, so the scores judge it.")
    shrink: float = _is(0.3, SHARE, RECOVERY, "Of a step that was taken back, for the next try.")
    reach: float = _is(
        4.0, "factor", CAVITIES, "A rival's climb ends if so many times its promised gain would not win."
    )
    blind: float = _is(1e-3, CHI2, OTHER, "No step goes where a typical change gains less.")
    quadratic_range: float = _is(10.0, SIGMA, SPEED, "A longer past step says nothing of the curvature here.")

    # The start.
    usual_dt: float = _is(0.04, "µs", RECOVERY, "The bins that the shipped models' default values suit.")
    usual_range: float = _is(3.0, "factor", RECOVERY, "Bins further from those also get a start scaled to them.")
    longest_delay: int = _is(16, BINS, LABS, "That the scan tries.")
    longest_gap: int = _is(6, BINS, LABS, "Of unrecorded evolution that the scan tries.")
    delay_penalty: float = _is(8.0, LOG, LABS, "A delay of whole bins must be plain to see.")
    optional_penalty: float = _is(10.0, LOG, LABS, "The same for a parameter that the model holds at zero.")
    gap_share: float = _is(0.1, SHARE, LABS, "What the readouts must gain by a gap. The climb finds a smaller one.")
    mirror_share: float = _is(0.01, SHARE, LABS, "What the records must gain by the other sign of Q.")
    weakest_peak: float = _is(0.6, SHARE, RECOVERY, "Of the best peak's evidence. A weaker one is not tried.")
    better_start: float = _is(3.0, LOG, RECOVERY, "Some data cannot tell a sign, so a later start must win by this.")
    first_mean_shapes: int = _is(6, COUNT, LABS, "Enough for a ring-up.")
    two_levels_seen: float = _is(15.0, LOG, OTHER, "What two levels must gain over one.")
    levels_resolved: float = _is(6.0, SIGMA, OTHER, "A distance of the levels that no longer window need improve.")
    clear_level: float = _is(1.0, "bin's noise", OTHER, "The means of a stronger signal add nothing to its levels.")
    separating_range: float = _is(1.5, "factor", OTHER, "A sweep of Γ_d over so much tells it from γ_φ.")

    # The calibration.
    sign_margin: float = _is(0.5, LOG, LABS, "What the other sign of Q must gain.")
    sign_doubt: float = _is(3.0, LOG, LABS, "If the two signs are closer, the fit warns.")
    delay_significance: float = _is(2.0, SIGMA, LABS, "A weaker delay is dropped, since it shifts every trajectory.")
    warm_up_significance: float = _is(3.5, SIGMA, LABS, "Of the excess variance of a first bin that is not yet white.")
    gross_variance: float = _is(0.1, SHARE, LABS, "An excess that makes such a bin unfit for the state.")

    # The selection of terms.
    apparatus_false_alarm: float = _is(1e-3, "chance", LABS, "That noise alone adds a given term of the apparatus.")
    model_false_alarm: float = _is(3e-4, "chance", LABS, "The same for the model, whose flaws are the less likely.")
    lag_penalty: float = _is(3.7, CHI2, LABS, "Of each whitening coefficient. White I and Q pay it in 0.5% of fits.")
    further_coefficients: int = _is(16, COUNT, SPEED, "Of the whitening filter, that are tried at a time.")
    tone_false_alarm: float = _is(1e-3, "chance", LABS, "That noise shows a line at any frequency.")
    slowest_tone: int = _is(2, "cycles", LABS, "In a record. A slower one is part of the mean record.")
    most_mean_shapes: int = _is(32, COUNT, LABS, "Of the mean record.")
    weak_prior: float = _is(2.0, SIZES, LABS, "Of each of those shapes, or so many times the mean record that is seen.")
    most_drift_shapes: int = _is(16, COUNT, LABS, "A faster drift acts like an offset of each shot's own.")
    most_differences: int = _is(200, COUNT, OTHER, "Parameters of one term that tells a sweep's conditions apart.")
    most_rounds: int = _is(12, COUNT, LABS, "Of testing and refitting.")
    rounds_before_misfit: int = _is(2, COUNT, LABS, "Then it is asked whether further terms can help at all.")
    gross_misfit: float = _is(100.0, CHI2, LABS, "On a sample. With more, no terms are sought on all the shots,")
    hopeless_share: float = _is(0.3, SHARE, LABS, "and none on the sample, if they would gain less of it.")
    minor_share: float = _is(0.05, SHARE, LABS, "Of all new terms' gain. One with less may be their echo, and waits.")
    straight_step: float = _is(0.1, "σ of one shot", SPEED, "So short a step needs no pass to confirm it.")
    nearby: float = _is(3.0, SIGMA, SPEED, "How far the scores of a pass are moved with no new one,")
    nearby_per_shot: float = _is(0.01, "σ of one shot", SPEED, "or so far, if that is more.")

    # The cavity.
    cavity_penalty: float = _is(16.0, CHI2, CAVITIES, "Beside those of the terms that it makes needless.")
    likely_cavity_penalty: float = _is(12.0, CHI2, CAVITIES, "The same if it alone explains a ring-up or a tilt.")
    cavity_hint: float = _is(2.0, CHI2, CAVITIES, "One that gains so much on the sample is judged on all the shots.")
    decisive_cavity: float = _is(120.0, CHI2, CAVITIES, "No further terms of a plain qubit make up for this.")
    cavity_behind: float = _is(25.0, LOG, CAVITIES, "A cavity that is further behind the plain qubit is given up.")
    hopeless_start: float = _is(300.0, LOG, CAVITIES, "The same for a start against the first, before any climb.")
    close_starts: float = _is(10.0, LOG, CAVITIES, "Closer ones are told apart on more shots.")
    fastest_cavity: float = _is(8.0, "κΔt", CAVITIES, "That a bin can still resolve.")
    rounds_before_cavity: int = _is(4, COUNT, CAVITIES, "In a real cavity, a plain qubit would go on adding terms.")
    most_fock_states: int = _is(10, COUNT, CAVITIES, "Of a cavity that nobody asked for.")
    ring_up_seen: float = _is(30.0, CHI2, CAVITIES, "A ring-up that noise does not give.")
    leakage_penalty: float = _is(
        25.0, CHI2, LABS, "Of a third level, beside those of the terms that it makes needless."
    )
    signal_seen: float = _is(6.0, SIGMA, CAVITIES, "With a weaker signal, the plain qubit's η is no start.")

    # The chain of levels, for records of jumps.
    further_level_seen: float = _is(25.0, LOG, JUMPS, "What a third or a fourth level must gain over slow noise.")
    colour_share: float = _is(0.01, SHARE, JUMPS, "Of what slow noise gains. Any new level must gain that too.")
    least_dwell: float = _is(1.5, BINS, JUMPS, "The mean stay in each of two levels. A briefer one is a tail of noise.")
    least_further_dwell: float = _is(4.0, BINS, JUMPS, "The same for more levels. A briefer one is a jump under way.")
    closest_levels: float = _is(0.15, SHARE, JUMPS, "Of the widest distance. In slow noise, closer levels are one.")
    seen_stay: float = _is(3.0, SIGMA, JUMPS, "By which a mean stay must stand out from the nearest level.")
    split_variance: float = _is(3.0, "factor", JUMPS, "Means that vary so much more than noise show two levels.")
    settled: float = _is(0.5, LOG, JUMPS, "A step that gains less ends the search for a chain.")
    chain_lag_penalty: float = _is(12.0, CHI2, JUMPS, "Of each whitening coefficient.")
    most_chain_lags: int = _is(12, COUNT, JUMPS, "Slower noise is left to the baseline.")
    baseline_seen: float = _is(20.0, CHI2, JUMPS, "What a drift, a tone or a ring-up must gain beyond its penalty.")
    knot_penalty: float = _is(3.0, CHI2, JUMPS, "Of each number of a drift or of a tone's envelope.")
    baseline_spacing: int = _is(128, BINS, JUMPS, "Between knots, at the least. A finer baseline would follow jumps.")
    wild_sample: float = _is(6.5, SIGMA, JUMPS, "A sample that is further from every level counts as not observed.")
    wild_levels: float = _is(1e-3, SHARE, JUMPS, "Of the bins, that may be so far.")
    unequal_noise: float = _is(0.03, SHARE, JUMPS, "Levels whose noise differs by more need the chain,")
    unequal_noise_seen: float = _is(20.0, CHI2, JUMPS, "if that gains so much.")
    spikes: float = _is(3.0, "factor", JUMPS, "So do so many times too many stays of one bin, for its check of them.")
    rare_jumps: int = _is(40, COUNT, JUMPS, "With fewer in the sample, only the chain's errors and precision will do.")
    few_stays: float = _is(4.0, COUNT, JUMPS, "Near so few, the errors of a level's rates are those of counts.")
    error_pieces: int = _is(1500, COUNT, JUMPS, "Fewer shots are cut, since the errors come from their scatter.")
    forgetting: float = _is(10.0, "factor", JUMPS, "Pieces overlap by so many times the bins that tell the levels.")
    baseline_bins: int = _is(4_000_000, BINS, JUMPS, "For a drift or a tone, once the search has seen one.")
    large_drift: float = _is(0.05, SHARE, JUMPS, "Of the distance of the levels, r.m.s. A larger one needs the chain.")
    slow_noise: float = _is(0.3, SHARE, JUMPS, "More excess noise, over the time that tells the levels, makes jumps.")
    uneven_rate: float = _is(0.3, SHARE, JUMPS, "A rate that changes by more within a stay has no one value.")

    # The reduction of a large system.
    rough_reduction: float = _is(0.02, LOG, CAVITIES, "A shot's error in the steps before the last.")
    filter_reduction: float = _is(3e-4, LOG, CAVITIES, "The same where nothing is fitted.")
    reduction_shift: float = _is(0.05, SIGMA, CAVITIES, "What the last reduction may move a parameter by.")

    # The errors.
    vague_prior: float = _is(100.0, SIZES, TRUST, "It makes the information invertible, and is too wide to matter.")
    undetermined: float = _is(2.0, SIZES, TRUST, "A larger error says nothing.")
    entangled: float = _is(
        0.95, "correlation", TRUST, "With an undetermined parameter. It leaves little of a vague one."
    )
    hessian_step: float = _is(0.5, SIGMA, TRUST, "For the differences that give the Hessian.")
    bent_ridge: float = _is(1.5, SIGMA, CAVITIES, "If a step of 1σ pulls further sideways, the Hessian is not used.")
    odds_against_term: float = _is(5.0, "to 1", LABS, "The prior of the budget, for a term that is held.")
    plausible_size: float = _is(0.5, SIZES, LABS, "Of a term of which the data say nothing.")
    lopsided: float = _is(0.3, SHARE, TRUST, "Past this asymmetry of its interval, a quantity gets no ±.")

    # The checks.
    alarm: float = _is(0.004, "chance", TRUST, "The level of each test.")
    hint: float = _is(0.02, "chance", TRUST, "A check that passes with a lower p-value on a sample takes more shots.")
    matters: float = _is(0.5, SIGMA, TRUST, "A flaw that moves no parameter by so much is a note.")
    far_from_optimum: float = _is(1.0, SIGMA, TRUST, "Further away, a fit has not converged.")
    caution: float = _is(4.0, CHI2, LABS, "Beyond its penalty. A term that only just stayed out is in the budget.")
    shots_per_feature: int = _is(20, SHOTS, LABS, "With fewer, the sum over a group of features is not χ².")
    faint_misfit: float = _is(40.0, CHI2, LABS, "A stronger one fails, since what it would move cannot be told.")
    largest_tilt: float = _is(0.7, "tangent", LABS, "An L that the fit has tilted further from z is not dispersive.")
    least_signal: float = _is(4.5, SIGMA, TRUST, "The search over frequencies finds some signal in pure noise,")
    least_raw_signal: float = _is(5.5, SIGMA, TRUST, "and that over angles and delays more.")
    innovation_lags: int = _is(12, BINS, TRUST, "At which the innovations must be uncorrelated.")
    blocks: int = _is(10, COUNT, TRUST, "Of the acquisition, which must agree.")
    least_block: int = _is(500, SHOTS, TRUST, "With fewer there are fewer blocks.")
    unsteady: float = _is(0.03, SIZES, LABS, "A parameter that wanders further has no one value.")
    wild_share: float = _is(1e-4, SHARE, TRUST, "Of the bins, that the filter may reject.")
    forbidden: float = _is(1e-5, "chance", TRUST, "An outcome that is less likely counts as forbidden.")
    miscalibrated: float = _is(0.02, "chance", TRUST, "Predictions that are further off fail, whatever they move.")
    least_shots: int = _is(30, SHOTS, OTHER, "For the errors and checks,")
    least_shots_per_parameter: int = _is(4, SHOTS, OTHER, "and so many more for each parameter.")

    def table(self) -> str:
        """As Markdown, for the manual."""
        lines = ["| Threshold | Value | Why | Judged by |", "|---|---|---|---|"]
        for each in fields(self):
            value, about = getattr(self, each.name), each.metadata
            shown = " to ".join(f"{x:,}" for x in (value[::-1] if isinstance(value, tuple) else [value]))
            cells = f"`{each.name}`", f"{shown} {about['unit']}".strip(), about["reason"], f"`{about['benchmark']}`"
            lines.append(f"| {' | '.join(cells)} |")
        return "\n".join(lines)


THRESHOLDS = Thresholds()
