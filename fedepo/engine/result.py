"""What a run returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from fedepo.arrays import Floats
from fedepo.engine.history import History
from fedepo.engine.server import Status

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True)
class ClientResult:
    """One client under the returned model. None means that a figure does not apply."""

    name: str
    train_size: int
    #: The unweighted J_k, with the L2 term. Test losses are without it.
    train_loss: float | None
    #: Its entry of `Result.dual`.
    weight: float
    preference: float
    train_accuracy: float | None
    test_loss: float | None
    test_accuracy: float | None


@dataclass(frozen=True)
class Result:
    """The returned model, how good it is, and how the run ended."""

    status: Status
    #: What happened and what to try, in words.
    message: str
    rounds: int
    worst_weighted_loss: float
    #: No model has a lower objective. None unless the problem is known to be strongly convex.
    lower_bound: float | None
    #: The objective at `w` minus `lower_bound`.
    gap: float | None
    #: The KKT residuals at `w`, from the algorithms that have them.
    residuals: Mapping[str, float] | None
    w: Floats = field(repr=False)
    #: The unweighted J_k at exactly `w`.
    losses: Floats = field(repr=False)
    #: The dual variable or, for a rule that has none, the weights of its last round.
    dual: Floats = field(repr=False)
    clients: Sequence[ClientResult] = field(repr=False)
    history: History = field(repr=False)
    #: The trained module in evaluation mode, when the clients have one.
    model: "nn.Module | None" = field(default=None, repr=False)
    #: The run's folder, if it has one.
    out: Path | None = None
