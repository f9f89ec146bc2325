"""The settings shared by the rules that hand a mean of local updates to a server optimiser."""

from dataclasses import dataclass, field

from fedepo.algorithms.federation import Federation
from fedepo.algorithms.local_training import LocalTraining
from fedepo.algorithms.optimizers import Moments, ServerOptimizer
from fedepo.arrays import Floats
from fedepo.errors import InputError
from fedepo.settings import Positive


@dataclass(frozen=True)
class Averaging(LocalTraining, ServerOptimizer):
    """Local training, then a server step on the mean update divided by `step_size`."""

    #: The server optimiser's step size. By default `step_size`, which gives plain averaging.
    server_step_size: Positive | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.one_step and self.server_step_size and self.step_size != LocalTraining.step_size:
            raise InputError(
                "step_size has no effect here: with one local step, server_step_size alone sets "
                "the length of the step. Change that, or raise local_steps."
            )

    def server_step(
        self, w: Floats, gradient: Floats, moments: Moments, clients: Federation
    ) -> tuple[Floats, Moments]:
        """The next model and the optimiser's next memory."""
        return self.descend(w, gradient, moments, self.server_step_size or self.step_size, clients)
