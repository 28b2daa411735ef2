from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qtml
from qtml.shots.batch import Batch, IndexBatches

SHORT = qtml.Protocol(max_duration=0.4)


def splits(data):
    data.setup("fit")
    return [
        part.start + part.length / 1000 + part.preparation_index / 1e5 for part in (data.train, data.val, data.test)
    ]


def test_splits_are_the_papers_disjoint_and_seeded(shots):
    long = shots[shots.length > 0][:1200]
    first, again, other = (splits(qtml.ExperimentalDataModule(long, seed=seed)) for seed in (0, 0, 1))
    assert [len(part) for part in first] == [900, 240, 60]
    assert len(set(np.concatenate(first))) == 1200
    assert all(map(np.array_equal, first, again))
    assert not np.array_equal(first[2], other[2])
    assert [len(part) for part in splits(qtml.SimulatedDataModule(shots=600, protocol=SHORT))] == [400, 100, 100]


def test_cache_is_keyed_by_the_settings_and_survives_two_runs_at_once(tmp_path, device):
    def module(**changes):
        return qtml.SimulatedDataModule(**{"shots": 300, "protocol": SHORT, "cache_dir": str(tmp_path)} | changes)

    twins = [module(), module()]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda data: data.setup("fit"), twins))
    assert {data.all.fingerprint() for data in twins} == {qtml.simulate(device, 300, SHORT).fingerprint()}
    assert [path.name for path in tmp_path.glob("*.h5")] == [twins[0].path.name]
    written = twins[0].path.stat().st_mtime_ns
    module(batch_size=7).setup("fit")
    assert twins[0].path.stat().st_mtime_ns == written
    changes = [
        {"seed": 1},
        {"step": 0.002},
        {"device": device.with_values(eta=0.2)},
        {"defects": qtml.Defects(gain=2.0)},
    ]
    assert len({module(**change).path for change in [{}, *changes]}) == 5


def test_training_batches_hold_no_truth():
    data = qtml.SimulatedDataModule(shots=300, protocol=SHORT)
    data.setup("fit")
    assert next(iter(data.train_dataloader())).true_states() is None
    assert next(iter(data.val_dataloader())).true_states() is not None


@given(st.integers(1, 300), st.sampled_from([None, 1, 7, 64]), st.integers(1, 5))
def test_ranks_take_each_shot_once_in_equally_many_batches(shots, count, size, ranks):
    each = [list(IndexBatches(shots[:count], size, 0, rank, ranks)) for rank in range(ranks)]
    assert len({len(batches) for batches in each}) == 1
    assert sorted(np.concatenate([batch for batches in each for batch in batches])) == list(range(count))
    assert count < ranks or all(len(batch) for batches in each for batch in batches)


def test_a_batch_holds_its_shots_records_longest_first(shots):
    batch = Batch.of(shots, np.arange(10, 40))
    assert batch.length.tolist() == sorted(shots.length[10:40], reverse=True)
    np.testing.assert_array_equal(batch.record, np.nan_to_num(shots[batch.index].record))


@pytest.mark.parametrize("arguments", [{"split": (0.5, 0.2, 0.2)}, {"batch_size": 0}, {"shots": 0}])
def test_impossible_settings_are_refused(arguments):
    with pytest.raises(qtml.QtmlError, match=next(iter(arguments))):
        qtml.SimulatedDataModule(**arguments)
