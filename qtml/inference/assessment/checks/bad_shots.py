"""What the screening of the shots found before the fit."""

from qtml.inference.assessment.checks.base import Case, Check
from qtml.shots.screening import KEY, in_words


def check_bad_shots(case: Case) -> list[Check]:
    """Blank records and copies were dropped, so they are a note."""
    if not (found := case.shots.provenance.get(KEY)):
        return []
    advice = ""
    if slip := found.get("slip"):
        advice = (
            "The outcomes have slipped against the records, as when one instrument loses a trigger. Find the shot at "
            f"which that began, near shot {slip['first']:,}. From there on, give shot i the outcome that is stored "
            f"with shot i {'+' if slip['by'] > 0 else '−'} {abs(slip['by'])}, and fit again."
        )
    return [
        Check("sound shots", not slip, "; ".join(in_words(found)), advice, found | ({} if slip else {"note": True}))
    ]
