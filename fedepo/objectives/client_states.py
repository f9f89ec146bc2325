"""The vector that each client keeps between rounds, in the worker that computes for it."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fedepo.arrays import Floats, Indices
from fedepo.errors import InputError
from fedepo.local_work import ClientUpdate, LocalResult, LocalWork
from fedepo.objectives.local_updates import gather

if TYPE_CHECKING:
    from fedepo.objectives.worker import Sampler, Worker


class StatefulTask(NamedTuple):
    """`Federation.for_each_client`, as a worker is asked it. The arrays follow `members`."""

    update: ClientUpdate
    sent: Sequence[Floats]
    sampler: "Sampler"
    members: Indices
    preference: Floats
    sizes: Indices
    weights: Floats


class ClientStates:
    """A state is filed under the round that made it, and leaves the one before it in place.

    So a request can be repeated, and a round that fails halfway has changed nothing.
    """

    def __init__(self, round: int, states: Sequence[Floats]) -> None:
        self._versions = [{round: state} for state in states]
        #: An earlier round that can still be asked for, besides the last two.
        self.kept = round
        #: The clients that have more than one version.
        self._changed: set[int] = set()

    def after(self, round: int) -> list[Floats]:
        """Every client's state at the end of that round."""
        return [versions[_newest(versions, round)] for versions in self._versions]

    def run(self, worker: "Worker", task: StatefulTask) -> tuple[LocalResult, int]:
        """The replies as `updates`, and the number of gradient steps that they took."""
        round, steps = task.sampler.round, []
        self._forget_before(round - 1)

        def outcomes() -> Iterator[tuple[int, Floats, float]]:
            for position, member in enumerate(task.members.tolist()):
                versions = self._versions[member]
                before = versions[_newest(versions, round - 1)]
                client = _Client(worker.train, task, position, before)
                reply, state = task.update(client, *task.sent)
                if client.loss is None:
                    raise InputError("the update of for_each_client must call client.train.")
                versions[round] = np.array(state, before.dtype)
                self._changed.add(member)
                steps.append(client.steps)
                yield position, reply, client.loss

        return gather(outcomes(), len(task.members), None, task.weights), sum(steps)

    def _forget_before(self, round: int) -> None:
        for member in list(self._changed):
            versions = self._versions[member]
            last, kept = _newest(versions, round), _newest(versions, self.kept)
            for number in [each for each in versions if each < last and each != kept]:
                del versions[number]
            if len(versions) == 1:
                self._changed.remove(member)


def _newest(versions: dict[int, Floats], round: int) -> int:
    return max(number for number in versions if number <= round)


class _Client:
    """Implements `fedepo.local_work.Client`."""

    def __init__(
        self, train: Callable[..., LocalResult], task: StatefulTask, position: int, state: Floats
    ) -> None:
        self._train, self._task, self._position = train, task, position
        self.state = state.view()
        self.state.setflags(write=False)
        self.steps = 0
        self.loss: float | None = None

    def step_count(self, work: LocalWork) -> int:
        return work.step_count(int(self._task.sizes[self._position]), self._task.sampler.batch_size)

    def train(self, w: Floats, work: LocalWork) -> Floats:
        task, one = self._task, slice(self._position, self._position + 1)
        result = self._train(w, task.members[one], task.sampler, work, task.preference[one], None)
        self.steps += self.step_count(work)
        self.loss = float(result.losses[0])
        return np.asarray(result.updates[0])
