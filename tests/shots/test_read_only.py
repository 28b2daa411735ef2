import numpy as np
import pytest

from qtml.readers.load import load_shots
from qtml.shots.batch import Batch


@pytest.mark.filterwarnings("error:The given NumPy array")
def test_read_only_samples_are_shared_in_silence():
    shots = load_shots({"record": np.ones((2, 3)), "dt": 0.04, "preparation": "+z"})
    shots.samples.flags.writeable = False
    assert Batch.of(shots).samples.data_ptr() == shots.samples.ctypes.data
