import json

import pytest

from benchmarks.reference_fits import QUICK, STORED, differences, fitted


@pytest.mark.parametrize("case", QUICK)
def test_a_seeded_fit_gives_its_stored_terms_checks_and_values(case):
    assert not differences(fitted(case), json.loads(STORED.read_text())[case])
