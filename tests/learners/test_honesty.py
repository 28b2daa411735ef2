"""Learners that see what they must not, and networks as exported programs."""

import json
import shutil

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import pad

import qtml
from qtml.learners.networks import recurrent


@pytest.fixture(scope="module")
def data():
    device = qtml.RabiModel(3.0, 1.2, 0.5)
    module = qtml.ExperimentalDataModule(qtml.simulate(device, 800, qtml.Protocol(0.1, 1.5), step=0.02), batch_size=50)
    module.device = device
    return module


class Window(qtml.Learner):
    """A convolution whose window ends `lead` bins too late, with dropout, BatchNorm and an output that starts at 0."""

    def __init__(self, lead: int = 0):
        super().__init__(0.05)
        self.lead = lead
        self.layers = nn.Sequential(nn.Conv1d(2, 4, 3), nn.BatchNorm1d(4), nn.Dropout(0.2), nn.Conv1d(4, 3, 1))
        nn.init.zeros_(self.layers[-1].weight)

    def forward(self, batch):
        return self.layers(pad(batch.record.mT, (3 - self.lead, self.lead))).mT.tanh()


class Smoother(Window):
    smooths = True


class WholeShot(Window):
    def forward(self, batch):
        return super().forward(batch) + batch.record.mean((1, 2), keepdim=True)


class Peek(Smoother):
    def forward(self, batch):
        return super().forward(batch) * batch.outcome[:, None, None]


class Remembers(Window):
    """It looks each shot's outcome up by its place in the file, which no probe of its inputs can see."""

    def forward(self, batch):
        known = torch.from_numpy(batch.shots.outcome.astype(np.float32) * (batch.shots.truth is not None))
        return 0.01 * super().forward(batch) + 0.9 * known[:, None, None]


@pytest.mark.parametrize(
    ("learner", "reason"), [(Window(1), "not causal"), (WholeShot(), "not causal"), (Peek(), r"batch\.outcome")]
)
def test_a_learner_that_sees_later_bins_or_the_outcome_is_refused_before_training(learner, reason, data, tmp_path):
    with pytest.raises(qtml.QtmlError, match=reason):
        qtml.fit(data, learner, root=tmp_path)
    assert learner.trainer.global_step == 0


def test_compare_keeps_apart_a_smoother_and_a_score_that_beats_the_truth(data, tmp_path):
    honest, smoother, cheat = (
        qtml.fit(data, learner, root=tmp_path, max_epochs=1, logger=False)
        for learner in (Window(), Smoother(1), Remembers())
    )
    assert "checks" not in honest.results
    assert not cheat.results["checks"]["no better than the truth"]["passed"]
    assert "cannot be trusted" in cheat.results["verdict"]
    comparison = qtml.compare(cheat, smoother, honest)
    assert comparison.preferred.folder == honest.folder
    assert repr(comparison).count("is kept apart") == 2
    older = {key: value for key, value in cheat.results.items() if key not in ("checks", "excess", "verdict")}
    (cheat.folder / "results.json").write_text(json.dumps(older))
    assert qtml.compare(cheat, honest).preferred.folder == honest.folder


def test_a_learner_adds_its_own_results(data, tmp_path):
    class Counting(Window):
        def extra_results(self, data):
            return {"parameters": {"weights": {"value": np.float32(7), "unit": ""}}}

    run = qtml.fit(data, Counting(), root=tmp_path, max_epochs=0, logger=False)
    assert run.results["parameters"]["weights"]["value"] == 7
    assert "weights" in repr(run)


def test_an_exported_network_gives_the_trajectories_of_raw_shots(cli, root, runs):
    pytest.importorskip("torch.export._patches", reason="this torch exports a GRU only for a fixed number of bins")
    fixtures = root / "tests" / "training" / "fixtures"
    shots, expected = qtml.load_shots(fixtures / "run_v1_shots.h5"), np.load(fixtures / "run_v1_trajectories.npz")
    shutil.copytree(fixtures / "run_v1_pinn", "run")
    cli("export run")
    program = torch.export.load("run/network.pt2").module()
    record, preparation = torch.from_numpy(shots.record), torch.from_numpy(shots.preparation_index).long()
    np.testing.assert_allclose(program(record, preparation).detach(), expected["pinn"], atol=1e-4)
    np.testing.assert_allclose(program(record[:1, :1], preparation[:1]).detach(), expected["pinn"][:1, :2], atol=1e-4)
    assert "already exists" in cli("export run", fails=True)
    assert "Only networks" in cli("export", runs["plain"].folder, fails=True)


def test_a_program_that_differs_from_its_learner_is_not_written(data, tmp_path):
    class Sorted(Window):
        def forward(self, batch):
            return super().forward(batch) + 0.01 * batch.length[0]  # qtml's batches begin with their longest shot.

    learner = Sorted()
    qtml.fit(data, learner, root=tmp_path, max_epochs=0, logger=False)
    with pytest.raises(qtml.QtmlError, match="does not give the states"):
        qtml.export(learner, tmp_path / "network.pt2")
    assert not (tmp_path / "network.pt2").exists()


def test_a_record_longer_than_cudnn_takes_is_run_in_pieces(monkeypatch):
    monkeypatch.setattr(recurrent, "CUDNN_STEPS", 4)
    gru, record, hidden = nn.GRU(2, 3, batch_first=True), torch.randn(5, 11, 2), torch.randn(1, 5, 3)
    torch.testing.assert_close(recurrent.in_pieces(gru, record, hidden), gru(record, hidden))
