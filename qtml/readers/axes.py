"""What each axis of a record runs over: shots, bins or channels. Several axes may run over shots."""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from qtml.errors import QtmlError
from qtml.labels import LONG_RECORD
from qtml.readers.arrays import Block, View
from qtml.readers.mapping import ShotMapping, option, split_names
from qtml.readers.settings import text
from qtml.readers.timing import coordinate_step
from qtml.shots.guards import MAX_CHANNELS

ORDER = ("shots", "bins", "channels")
_SURE, _LIKELY = 2, 1
# A name, its role, and how much it counts: a `sample` is a shot in some laboratories, and a `duration` may be time.
_NAMES = (
    (r"shots?|rep(etition|eat)?s?|traj(ectory|ectories)?|entr(y|ies)|runs?|trials?|averages?|avg", "shots", _SURE),
    (r"prep(aration)?s?|states?|axis|axes|basis|durations?|lengths?|delays?|sweeps?(_?\d+)?", "shots", _LIKELY),
    (r"conditions?", "shots", _LIKELY),
    (r"bins?|t|times?", "bins", _SURE),
    (r"samples?|points?", "bins", _LIKELY),
    (r"channels?|quadratures?|i_?q|re_?im", "channels", _SURE),
)
_DETECTORS = re.compile(r"qubit|resonator|cavity|detector|port|adc|tone", re.IGNORECASE)  # Each has its own I and Q.


def _meaning(name: str) -> tuple[str | None, int]:
    """`n_shots`, `shot_index` and `time_ns` mean what `shots` and `time` do."""
    word = re.sub(r"^(n|num)_|[_ ](index|idx|id|number|[mnuµ]?s)$", "", name.strip().lower())
    return next(((role, weight) for words, role, weight in _NAMES if re.fullmatch(words, word)), (None, 0))


def axis_role(name: str) -> str | None:
    """Which of shots, bins and channels an axis of this name runs over."""
    return _meaning(name)[0]


def record_order(view: View, block: Block, mapping: ShotMapping, has_quadratures: bool = False) -> list[str]:
    """The role of each axis: as told, as the evidence on its dimensions says, or as in the plain layout.

    With `has_quadratures`, I and Q are separate arrays or complex parts, so no axis is taken for them by its size.
    """
    if len(view.shape) < 2:
        raise QtmlError(
            f"`{view.name}` has the shape {view.shape}, but records need an axis of shots and one of bins. "
            f"Only a trace of {LONG_RECORD:,} samples or more, with no array for each shot, is taken as one shot; for "
            f"a shorter one, set {option('order', 'bins')}. An averaged record cannot be used; reshape any other."
        )
    if mapping.order is not None:
        return _told(view, split_names(mapping.order))
    if len(set(view.dimensions)) == len(view.shape):
        return _named(view, block, mapping, has_quadratures)
    if has_quadratures and view.shape[-1] > MAX_CHANNELS and not _ends_in_shots(view, block, mapping):
        return ["shots"] * (len(view.shape) - 1) + ["bins"]
    return _unnamed(view, block, mapping)


def _told(view: View, names: list[str]) -> list[str]:
    order = [axis_role(name) or name for name in names]
    others = sorted(role for role in order if role != "shots")
    if len(order) != len(view.shape) or "shots" not in order or others not in (["bins"], ["bins", "channels"]):
        raise QtmlError(
            f"`{view.name}` has the shape {view.shape}, so {option('order')} must list {len(view.shape)} axes: bins "
            f"once, channels at most once, and shots for each of the others. It lists {', '.join(names)}."
        )
    return order


def _unclear(view: View, finding: str) -> QtmlError:
    dimensions = f" and the dimensions ({', '.join(view.dimensions)})" if view.dimensions else ""
    return QtmlError(
        f"`{view.name}` has the shape {view.shape}{dimensions}, and {finding}. "
        f"Set {option('order')} to shots, bins or channels for each axis; several may be shots."
    )


def settings_of(view: View, block: Block, mapping: ShotMapping) -> Iterator[View]:
    """The arrays that describe the whole shots of a record."""
    for key in ("preparation", "axis", "outcome", "length", "herald"):
        value = getattr(mapping, key)
        if value is None:
            found = None if key == "herald" else block.usual(key, view.name)
        else:
            found = block.find(value) if isinstance(value, str) else View(key, np.asarray(value))
        if found:
            yield found


def _settings(view: View, block: Block, mapping: ShotMapping) -> Iterator[View]:
    """Those that lie along axes of shots."""
    found = [*settings_of(view, block, mapping), *filter(None, [_condition(view, block, mapping)])]
    return (setting for setting in found if 1 < setting.size < view.size)


def _condition(view: View, block: Block, mapping: ShotMapping) -> View | None:
    """The array of conditions. One that only bears the name says nothing about an axis that may be time or channels."""
    if mapping.condition is not None:
        return block.find(mapping.condition) if isinstance(mapping.condition, str) else None
    with suppress(QtmlError):
        found = block.usual("condition", view.name)
        if found and not view.dimensions:
            return found if view.shape[-1] > MAX_CHANNELS and len(found.shape) == len(view.shape) - 1 else None
        if found and all(n in view.dimensions[:-1] and axis_role(n) in (None, "shots") for n in found.dimensions):
            return found
    return None


def _ends_in_shots(view: View, block: Block, mapping: ShotMapping) -> bool:
    """Whether a setting lies along the last axis, which then is not time."""
    return any(setting.shape[-1] == view.shape[-1] for setting in _settings(view, block, mapping))


def _unnamed(view: View, block: Block, mapping: ShotMapping) -> list[str]:
    """Shots, then bins, then perhaps channels. The settings' shapes show how many axes are of shots."""
    shape = view.shape
    if len(shape) == 2 or shape[-1] <= 2:
        return ["shots"] * max(len(shape) - 2, 1) + ["bins"] + ["channels"] * (len(shape) > 2)
    shapes = {setting.shape for setting in _settings(view, block, mapping)}
    if shape[:-1] in shapes and 1 not in shape[1:-1]:
        return ["shots"] * (len(shape) - 1) + ["bins"]
    swept = _condition(view, block, mapping)
    if swept and swept.shape in ((shape[0], 1), (1, shape[1])) and len(shape) == 3 and shape[-1] > MAX_CHANNELS:
        return ["shots", "shots", "bins"]
    if len(shape) == 3 or (shape[:-2] in shapes and shape[-1] <= MAX_CHANNELS):
        return ["shots"] * (len(shape) - 2) + ["bins", "channels"]
    if shape[-1] <= MAX_CHANNELS or 2 in shape or shape[:-2] in shapes:
        raise _unclear(view, "it is unclear which axes are time and channels")
    return ["shots"] * (len(shape) - 1) + ["bins"]


def _named(view: View, block: Block, mapping: ShotMapping, has_quadratures: bool) -> list[str]:
    size = dict(zip(view.dimensions, view.shape, strict=True))
    roles = {name: "shots" for each in _settings(view, block, mapping) for name in each.dimensions if name in size}
    channels = [name for name in size if name not in roles and _holds_channels(name, size[name], block)]
    if channels and len(size) > 2:
        roles[channels[-1]] = "channels"
    may_end_in_channels = len(size) > 2 and not channels and view.shape[-1] <= MAX_CHANNELS
    candidates = [name for name in size if name not in roles and name not in channels]
    roles[_time_dimension(view, candidates, may_end_in_channels, block, mapping)] = "bins"
    roles |= {name: "shots" for name in size if name not in roles and axis_role(name) == "shots"}
    for name in sorted((name for name in size if name not in roles), key=lambda name: size[name] == 2):
        is_sweep = has_quadratures and name != view.dimensions[-1] and not _DETECTORS.match(name)
        if is_sweep or "shots" not in roles.values() or not 1 < size[name] <= MAX_CHANNELS:
            roles[name] = "shots"
        elif "channels" not in roles.values() and (name == view.dimensions[-1] or (size[name], len(size)) == (2, 3)):
            roles[name] = "channels"
        else:
            raise _unclear(view, f"it is unclear whether `{name}` runs over shots, channels or other experiments")
    if "shots" not in roles.values() or channels[:-1]:
        raise _unclear(view, "it is unclear which of them run over shots")
    return [roles[name] for name in size]


def _holds_channels(dimension: str, size: int, block: Block) -> bool:
    if axis_role(dimension) == "channels":
        return True
    coordinates = block.coordinates(dimension) if size == 2 else []
    labels = ({text(label).lower() for label in each.read()} for each in coordinates)
    return any(pair in ({"i", "q"}, {"re", "im"}, {"real", "imag"}) for pair in labels)


def _time_dimension(view: View, names: list[str], spare_last: bool, block: Block, mapping: ShotMapping) -> str:
    """The dimension with the most evidence of being time, unless the evidence conflicts."""
    if not names:
        raise _unclear(view, "none of them is left for time, since settings or channels lie along each")
    evidence = {name: list(_evidence(name, block, mapping)) for name in names}
    score = {name: sum(weights) for name, weights in evidence.items()}
    usual = names[-1]  # Where the plain layout has it.
    if spare_last and usual == view.dimensions[-1] and score[usual] <= 0:
        usual = next((name for name in reversed(names[:-1]) if score[name] >= 0), usual)
    score[usual] += _LIKELY
    best, *rivals = sorted(names, key=score.__getitem__, reverse=True)
    for rival in rivals:
        needed = _SURE if sum(evidence[rival]) >= _SURE else _LIKELY
        if score[best] - score[rival] < needed:
            raise _unclear(view, f"either `{rival}` or `{best}` could be time")
    if -_SURE in evidence[best] and any(score[rival] > -_SURE for rival in rivals):
        raise _unclear(view, f"`{best}` could be time or could count shots")
    return best


def _evidence(dimension: str, block: Block, mapping: ShotMapping) -> Iterator[int]:
    """Weights for, and against, this dimension being the time within a shot."""
    role, weight = _meaning(dimension)
    yield weight if role == "bins" else -weight
    if isinstance(mapping.dt, str) and (times := block.find(mapping.dt)) and times.dimensions == (dimension,):
        with suppress(QtmlError):  # One bin width for each shot is no time axis.
            coordinate_step(times, block)
            yield 2 * _SURE
    # Shots have times too, from the laboratory's clock, but these lie much further apart than bins.
    longest = 100 * mapping.dt if isinstance(mapping.dt, float) and mapping.time_unit is None else 1e4
    for coordinate in block.coordinates(dimension):
        with suppress(QtmlError):
            step, factor = coordinate_step(coordinate, block)
            if factor is not None:
                yield _SURE if step * factor < longest else -_SURE
                return
