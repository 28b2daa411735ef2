import pytest

from tests.readers.layouts import WRITERS, experiment


@pytest.fixture
def data():
    return experiment()


@pytest.fixture
def path(tmp_path):
    """A name that says nothing about the format."""
    return tmp_path / "shots.dat"


@pytest.fixture(params=WRITERS)
def layout(request):
    if request.param.startswith("netcdf"):
        pytest.importorskip("xarray")
        pytest.importorskip("h5netcdf")
    return request.param
