"""Each kind of fit gives the CPU's result on a stand-in GPU, on one rank and on two, with TF32 switched on."""

import re
import socket
import time
from contextlib import chdir
from pathlib import Path

import pytest
import torch.utils.backend_registration

import qtml
from tests.gpu import fits

pytestmark = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot have a device that is written in Python",
)


def assert_same_fit(folder, kind, printed, ranks):
    assert int(re.search(rf"{folder}/{kind} ran (\d+) operations", printed)[1]) > 1000
    found, expected = qtml.Run(Path(folder, kind)).results, qtml.Run(Path("cpu", kind)).results
    assert (found["devices"]["accelerator"], found["devices"]["ranks"]) == ("standin", ranks)
    assert found["cross_entropy"] == pytest.approx(expected["cross_entropy"], abs=5e-6), (folder, kind)
    for name, entry in expected.get("parameters", {}).items():
        for key in ("value", "stderr"):
            if entry.get(key) is not None:
                assert found["parameters"][name][key] == pytest.approx(entry[key], rel=1e-4), (folder, kind, name)


def test_every_kind_of_fit_equals_the_cpus(launch, root, tmp_path):
    """One test, since starting the processes costs as much as the fits."""

    with socket.create_server(("127.0.0.1", 0)) as probe:
        environment = {"PYTHONPATH": str(root), "MASTER_PORT": str(probe.getsockname()[1])}
    with chdir(tmp_path):
        fits.write_shots()
        for kind in fits.KINDS:
            fits.fit(kind, "cpu")
        ranks = [launch("-m", "tests.gpu.on_stand_in", rank, env=environment) for rank in (0, 1)]
        for _ in range(2000):  # Until both end, or one fails, which would leave the other waiting.
            ended = [rank.poll() for rank in ranks]
            if None not in ended or any(ended):
                break
            time.sleep(0.2)
        for rank in ranks:
            rank.kill()
        printed = "".join(rank.communicate()[0] for rank in ranks)
        assert ended == [0, 0], printed

        for folder, kinds, count in (("one", fits.KINDS, 1), ("mps", fits.ON_MPS, 1), ("two", fits.KINDS, 2)):
            for kind in kinds:
                assert_same_fit(folder, kind, printed, count)
    assert float(re.search(r"long record differs by (\S+)", printed)[1]) < 1e-5
