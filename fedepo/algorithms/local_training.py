"""The settings shared by the rules whose clients take steps of their own."""

from dataclasses import dataclass, field

from fedepo.algorithms.base import Algorithm
from fedepo.errors import InputError
from fedepo.local_work import LocalWork
from fedepo.settings import Count, Positive


@dataclass(frozen=True)
class LocalTraining(Algorithm):
    """The base of the rules that aggregate local SGD. The batch size is the run's."""

    #: The clients' step size.
    step_size: Positive = 0.1
    local_steps: Count = field(default=1, kw_only=True)
    #: Passes over each client's rows, in place of `local_steps`.
    local_epochs: Count | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.local_epochs is not None and self.local_steps != 1:
            raise InputError("local_epochs and local_steps exclude each other. Give one.")

    @property
    def work(self) -> LocalWork:
        """What each client is asked to do in a round."""
        return LocalWork(self.step_size, self.local_steps, self.local_epochs)

    @property
    def one_step(self) -> bool:
        """Whether δ_k is just step_size · r_k g_k, so that one fused pass gives a weighted sum."""
        return self.local_steps == 1 and self.local_epochs is None
