"""Slow rates in /ms or /s, and long times in ms or s, for people to read. Files and DataFrames stay in µs."""

from typing import Any

from qtml.tables import Stored

# The rate in 1/µs below which another unit of time is used, that unit, and how many µs it has.
SLOWER = ((1e-4, "s", 1e6), (1e-3, "ms", 1e3))
HERTZ = {"1/µs": "MHz", "1/ms": "kHz", "1/s": "Hz"}


def in_readable_units(results: Stored) -> Stored:
    """A copy in which each quantity, with its budget, has the unit that suits it.

    Numbers that are read side by side share one: a sweep's conditions, the two rates of relaxation, and all slow rates.
    """
    entries = results.get("parameters", {}) | results.get("derived", {})
    rates: dict[str, float] = {}
    for name, entry in entries.items():
        rates[_stem(name)] = max(rates.get(_stem(name), 0.0), _as_rate(entry))
    slow = {
        _stem(name) for name, e in entries.items() if e["unit"] == "1/µs" and 0 < rates[_stem(name)] < SLOWER[-1][0]
    }
    rates |= dict.fromkeys(slow, max(map(rates.__getitem__, slow), default=0.0))
    changes = {name: _change(entry["unit"], rates[_stem(name)]) for name, entry in entries.items()}

    def scaled(numbers: dict[str, float]) -> dict[str, float]:
        return {name: x * changes[name][1] if name in changes else x for name, x in numbers.items()}

    changed = dict(results)
    for key in results.keys() & {"parameters", "derived"}:
        changed[key] = {name: _converted(entry, *changes[name]) for name, entry in results[key].items()}
    if "budget" in results:
        changed["budget"] = {term: scaled(shares) for term, shares in results["budget"].items()}
    if "ensemble" in results:
        changed["ensemble"] = results["ensemble"] | {"std": scaled(results["ensemble"]["std"])}
    return changed


def _stem(name: str) -> str:
    return name.partition("[")[0].replace("gamma_up", "gamma_down")


def readable_time(microseconds: float) -> str:
    unit, size = next((each for each in (("s", 1e6), ("ms", 1e3)) if microseconds >= 10 * each[1]), ("µs", 1.0))
    return f"{microseconds / size:,.0f} {unit}"


def _as_rate(entry: dict[str, Any]) -> float:
    """Its size, or for a time the inverse of that. A rate near zero has the size of its interval."""
    sizes = [abs(x) for x in (entry["value"], *entry.get("interval", ())) if x]
    if entry["unit"] == "µs":
        return 1 / sizes[0] if sizes else 0.0
    return max(sizes, default=0.0)


def _change(unit: str, rate: float) -> tuple[str, float]:
    for limit, time, factor in SLOWER:
        if 0 < rate < limit and unit in ("1/µs", "µs"):
            return (time, 1 / factor) if unit == "µs" else (f"1/{time}", factor)
    return unit, 1.0


def _converted(entry: dict[str, Any], unit: str, factor: float) -> dict[str, Any]:
    numbers = {key: entry[key] for key in ("value", "error", "stderr", "systematic", "true") if entry.get(key)}
    interval = {"interval": [x and x * factor for x in entry["interval"]]} if "interval" in entry else {}
    return entry | {key: x * factor for key, x in numbers.items()} | interval | {"unit": unit}
