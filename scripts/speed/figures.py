"""A contender's figure in each launch, and the ratios between contenders, launch by launch."""

import math
from collections.abc import Callable
from statistics import median

from catalogue import SYSTEMS
from records import Figure, Measurement, Results

RAY, LOCAL, FLOWER, PFL, FLOOR = "fedepo on Ray", "fedepo local", "Flower", "pfl", "floor"
#: Each contender is represented by the best of its set-ups.
CONTENDERS = {RAY: ["fedepo-packed"], LOCAL: ["fedepo-local"], "loop": ["loop"]} | {
    contender: [name for name, system in SYSTEMS.items() if system.module == contender.lower()]
    for contender in (FLOWER, PFL, FLOOR)
}
ROUND, START_UP, MEMORY, MODEL = "round", "start-up", "memory", "time to the model"
#: From a measurement and the cap. The time to the model is infinite beyond the cap.
_QUANTITIES: dict[str, Callable[[Measurement, float], float]] = {
    ROUND: lambda each, _: each.seconds * 1e3,
    START_UP: lambda each, _: each.start_seconds,
    MEMORY: lambda each, _: each.peak_bytes / 1e9,
    MODEL: Measurement.seconds_to_model,
}


def figure(results: Results, contender: str, case: str, quantity: str) -> Figure | None:
    """That of the set-up with the lowest median, or None if the contender was not launched."""
    systems = CONTENDERS[contender]
    launches = [each for system in systems for each in results.launches(system, case)]
    failed = any(each.system in systems and each.case == case for each in results.failures)
    if not (launches or failed):
        return None
    whole, read = not failed and all(each.agrees for each in launches), _QUANTITIES[quantity]
    ranked = []
    for system in systems:
        if sound := [each for each in launches if each.system == system and each.agrees]:
            found = Figure({each.launch: read(each, results.cap) for each in sound}, system, whole)
            ranked.append(((found.median, median(each.gap or 0 for each in sound)), found))
    return min(ranked, key=lambda pair: pair[0])[1] if ranked else Figure({}, contender, False)


def ratio(above: Figure | None, below: Figure | None, cap: float) -> Figure | None:
    """For the launches that both have. The cap stands in for a time beyond it."""
    if above is None or below is None:
        return None
    pairs = {n: (above.values[n], below.values[n]) for n in above.values if n in below.values}
    over, under = (any(math.isinf(pair[side]) for pair in pairs.values()) for side in (0, 1))
    values = {
        launch: (cap if math.isinf(top) else top) / (cap if math.isinf(bottom) else bottom)
        for launch, (top, bottom) in pairs.items()
    }
    bound = "unknown" if over and under else "over" if over else "under" if under else ""
    return Figure(values, f"{above.source} / {below.source}", above.whole and below.whole, bound)
