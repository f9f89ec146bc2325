"""The `[compare]` table of a scenario."""

from dataclasses import dataclass

from fedepo.settings import Count, Settings


@dataclass(frozen=True, kw_only=True)
class Comparison(Settings):
    """What `fedepo compare` runs. `fedepo run` only checks it."""

    algorithms: tuple[str, ...] | None = None
    seeds: Count = 3
