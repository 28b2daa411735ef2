"""Does the record show σz, as the shipped qubit models take for granted?"""

from qtml.inference.assessment.checks.base import Case, Check
from qtml.inference.findings import RUN
from qtml.inference.fit.signal import is_visible
from qtml.inference.starts.fluorescence import sign_of_fluorescence

NAME = "dispersive measurement"


def check_dispersive(case: Case) -> list[Check]:
    sees_nothing = not is_visible(case.signal.strength, case.plan)
    if not (finding := sign_of_fluorescence(case.hypothesis, sees_nothing)):
        return []
    advice = (
        "This looks like the qubit's fluorescence, and not like a dispersive measurement. Then gamma_d and eta mean "
        f"nothing. Fit that model: lightning fit --config {RUN}/config.yaml --config configs/fluorescence.yaml"
    )
    return [Check(NAME, False, finding, advice)]
