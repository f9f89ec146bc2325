"""The `[compare]` table of a scenario."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import NonNegativeInt, PositiveInt

from fedepo.config import Config, Count, Fraction, NonNegative, Positive, Size, at_most
from fedepo.errors import InputError

LOCAL_TRAINING = ("local_steps", "local_epochs")
Seeds = Annotated[PositiveInt, at_most(1_000_000)]


@dataclass(frozen=True, kw_only=True)
class Comparison(Config):
    """What `fedepo compare` runs. `fedepo run` only checks it."""

    #: By default every registered algorithm, and every variant in `settings`.
    algorithms: tuple[str, ...] | None = None
    #: Whether to add the pooled model and each client training alone, as rows that are not ranked.
    references: bool = False
    #: How many seeds, counted up from the scenario's.
    seeds: Seeds = 3
    #: Every trial's round budget. By default the scenario's.
    rounds: Count | None = None
    #: "loss" or a metric's name. Its worst tenth's value then judges the grids and ranks the rows.
    metric: str | None = None
    #: The settings tried for each tuned algorithm. 0 runs all with their defaults.
    grid_size: Annotated[NonNegativeInt, at_most(100_000)] = 9
    #: The share of training rows on which the grid is judged: by default 0.2. With 0, and for
    #: objectives without data, it is judged on the training objective.
    validation: Fraction | None = None
    #: Whether each seed has a grid of its own: by default, if the seed draws the test rows.
    tune_each_seed: bool | None = None
    #: The target lies this share above the seed's best final loss: by default 0.01.
    target_gap: NonNegative | None = None
    #: Or else it is this worst weighted training loss.
    target_loss: Positive | None = None
    #: For every algorithm that trains locally.
    local_steps: Size | None = None
    local_epochs: Size | None = None
    #: Fixed settings by algorithm. A table with a `name` is a variant of that algorithm.
    settings: dict[str, dict[str, Any]] | None = None
    #: [low, high] by algorithm and field, over the algorithm's own `search_space`.
    search: dict[str, dict[str, Any]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for one, other in (LOCAL_TRAINING, ("target_gap", "target_loss")):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise InputError(f"{one} and {other} exclude each other. Give one.")
        if self.algorithms == ():
            raise InputError("algorithms is empty. Name some, or remove it to compare them all.")
        if not self.grid_size and (self.search or self.tune_each_seed or self.validation):
            raise InputError(
                "grid_size is 0, so search, validation and tune_each_seed have no effect. "
                "Remove them, or raise it."
            )
