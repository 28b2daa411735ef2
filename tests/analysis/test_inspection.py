from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import qtml
from qtml.analysis.inspection import inspect
from qtml.analysis.planning import expected_errors
from qtml.shots.joining import concatenate

DEVICE = qtml.RabiModel(3.0, 1.2, 0.6, readout_error_minus=0.1)


@pytest.fixture(scope="module")
def raw():
    """In groups of one duration, as a laboratory takes them."""
    defects = qtml.Defects(bandwidth=9.0, gain=100.0, offset=2.0, angle=0.2)
    durations = enumerate((0.0, 0.6, 1.2))
    return concatenate(
        [qtml.simulate(DEVICE, 1500, qtml.Protocol(0.04, t, t), defects=defects, seed=i) for i, t in durations]
    )


def test_sound_shots_are_described_without_a_warning(cli, raw):
    qtml.save_shots(raw, "raw.h5")
    printed = cli("inspect raw.h5 --plot")
    lines = {line.split("  ")[0]: line.split() for line in printed.splitlines()}
    assert "No warnings" in printed
    assert float(lines["IQ angle (rad)"][-1]) == pytest.approx(0.2, abs=0.15)
    assert float(lines["Q"][1]) == pytest.approx(0.29, abs=0.03)
    assert float(lines["-z"][-3]) == pytest.approx(-0.8, abs=0.25)  # The last table is SPAM.
    assert Path("inspect.png").read_bytes().startswith(b"\x89PNG")


def test_each_flaw_gets_its_warning(raw):
    samples = raw.samples.clip(-35, 35)
    flipped = (raw.preparation == "-z") & (raw.axis == "y") & (raw.length == 30)
    samples[np.repeat(flipped, raw.length), 0] *= -1
    flawed = replace(raw, samples=samples, outcome=-raw.outcome)
    warnings = " ".join(inspect(flawed[(raw.preparation != "+x") | (raw.axis != "z")]).warnings)
    for expected in ("Missing settings: (+x, z).", "Clipping", "labels look swapped", "1 group(s): (-z, y, 1.2 µs)"):
        assert expected in warnings


@pytest.mark.parametrize(("objective", "bound"), [("joint", (1.8, 4.7, 5.2)), ("outcome", (2.4, 6.2, 10.0))])
def test_plan_gives_the_prototypes_cramer_rao_bound(device, objective, bound):
    errors = expected_errors(device, qtml.Protocol(), objective, calibrate=False)
    np.testing.assert_allclose([errors[name] / device.values[name] for name in device.free], bound, rtol=0.06)


def test_plan_says_what_a_protocol_cannot_determine(cli):
    printed = cli(
        "plan --device.omega_r 0 --protocol.preparations [+z,-z] --protocol.axes [z] --protocol.max_duration 1"
    )
    assert [line.split()[0] for line in printed.splitlines() if "not determined" in line] == [
        "omega_r",
        "gamma_d",
        "eta",
    ]


def test_binning_the_true_trajectories_gives_the_device(device, shots):
    true = np.full((len(shots), 201, 3), np.nan, np.float32)
    true[np.arange(201) <= shots.length[:, None]] = shots.truth.states
    for name, entry in qtml.fit_by_binning(true, 0.04).items():
        assert entry["value"] == pytest.approx(device.values[name], rel=0.02)
        assert 0 < entry["stderr"] < 0.01 * entry["value"]
