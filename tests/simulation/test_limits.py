"""A simulation that cannot fit is refused before it starts, and its settings may be any library's scalars."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import qtml
from qtml.shots.file import read_shots
from qtml.shots.guards import Room
from qtml.simulation.simulator import Simulation


@pytest.mark.parametrize(
    "command", ["fit --config configs/sde.yaml --data.cache_dir out --data.", "simulate --out out/a --"]
)
@pytest.mark.parametrize("option", ["shots 1000000000000", "protocol.dt 1e-6", "step 1e-12"])
def test_what_cannot_fit_is_refused_with_its_size(cli, command, option):
    assert re.search(r"would take [\d,.]+ GB, but .* has room for", cli(command + option, fails=True))
    assert not [path for path in Path("out").glob("*") if path.stat().st_size]


def test_python_callers_are_held_to_the_memory(device):
    with pytest.raises(qtml.QtmlError, match=r"1,000,000,000,000 shots .* 824,000\.12 GB, but memory"):
        qtml.simulate(device, 1e12)  # 100 bins of two floats and 24 bytes each, and 100,000 trajectories.


def test_the_claim_is_the_size_of_the_file(cli, device):
    cli("simulate --out shots.h5 --shots 2e3 --step 0.04")
    room = Room(1e9, "", "")
    Simulation(device, 2000).chunks(room=room)
    assert len(read_shots("shots.h5")) == 2000
    assert 1e9 - room.free == pytest.approx(Path("shots.h5").stat().st_size, rel=0.1)


@pytest.mark.parametrize("library", ["numpy", "torch", "jax.numpy"])
def test_scalars_of_other_libraries_are_numbers(library):
    scalar = pytest.importorskip(library).asarray
    model = qtml.RabiModel(scalar(3.0), eta=scalar(0.25))
    found = qtml.simulate(model, scalar(5), qtml.Protocol(dt=scalar(0.125), max_duration=scalar(1)))
    expected = qtml.simulate(qtml.RabiModel(3.0, eta=0.25), 5, qtml.Protocol(dt=0.125, max_duration=1.0))
    assert found.fingerprint() == expected.fingerprint() and found.provenance == expected.provenance


def test_what_is_not_a_number_says_what_to_give():
    with pytest.raises(qtml.QtmlError, match="one real number"):
        qtml.RabiModel(torch.ones(2))
    with pytest.raises(qtml.QtmlError, match=r"a function f\(t\)"):
        qtml.simulate(qtml.RabiModel(), 5, qtml.Protocol(drives=["cos(t)"]))


def test_an_operator_that_depends_on_time_is_sent_to_the_controls():
    import qutip

    class Pulsed(qtml.DeviceModel):
        def operators(self, p):
            return qtml.Operators(qutip.QobjEvo([qutip.sigmax(), lambda t: np.cos(t)]), [(qutip.sigmaz(), 0.5)])

    with pytest.raises(qtml.QtmlError, match=r"depends on time.*`controls`"):
        Pulsed({"g": qtml.Parameter(1.0)})
