import pytest

import qtml


@pytest.fixture(scope="session")
def few():
    """Short shots: 240 to train on, 64 to validate and 16 to test."""
    return qtml.simulate(qtml.RabiModel(3.0, 1.2, 0.5), 320, qtml.Protocol(dt=0.1, max_duration=0.8), step=0.02)


@pytest.fixture
def data(few):
    """Makes a DataModule of 6 batches an epoch. It knows the device, which spares each fit the search for one."""

    def make(**options):
        module = qtml.ExperimentalDataModule(few, **{"batch_size": 40} | options)
        module.device = qtml.RabiModel(3.0, 1.2, 0.5)
        return module

    return make
