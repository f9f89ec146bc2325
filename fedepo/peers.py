"""Merges summaries among the processes that each read some of a table's clients.

All run the same code, and meet at each `reduce`, as in MPI's all-reduce. So whether that is called
may depend only on what an earlier one returned, and never on a process's own rows.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from operator import add
from queue import SimpleQueue
from threading import Thread
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fedepo.arrays import Array, Indices

T = TypeVar("T")
R = TypeVar("R")

#: Among several processes, fewer distinct values are counted exactly, and more to about 1 %.
_SKETCHED = 2**14
_ITEMS_AT_ONCE = 256


class Peers:
    """By default this process is alone, and has all the rows."""

    spread = False

    def __init__(self, by_client: bool = False) -> None:
        """`by_client` rounds means in a way that does not depend on who holds which clients."""
        self._by_client = by_client

    def reduce(self, combine: Callable[[list[T]], R], value: T) -> R:
        """`combine` gets every process's value, that of the first client's process first."""
        return combine([value])

    def map(self, function: Callable[[T, "Peers"], R], items: Sequence[T]) -> list[R]:
        """For items such as columns, whose summaries may then travel together."""
        return [function(item, self) for item in items]

    def sum(self, value: T) -> T:
        return self.reduce(partial(reduce, add), value)

    def any(self, value: object) -> bool:
        return self.reduce(any, bool(value))

    def all(self, value: object) -> bool:
        return self.reduce(all, bool(value))

    def joined(self, values: Iterable[T]) -> list[T]:
        return self.reduce(_joined, list(values))

    def union(self, values: Iterable[T]) -> set[T]:
        return self.reduce(_union, set(values))

    def count_distinct(self, distinct: Any) -> int:
        """Of an array in which no value repeats."""
        return len(distinct)

    def is_estimate(self, count: int) -> bool:
        """Whether `count_distinct` is no longer exact at this number."""
        return self.spread and count >= _SKETCHED

    def mean(self, values: Array, owners: Indices | None) -> float:
        """`owners` has each value's client."""
        if not self._by_client or owners is None:
            return self.sum(float(values.sum(dtype=np.float64))) / self.sum(len(values))
        return self.reduce(_mean, (np.bincount(owners, values), len(values)))

    def moments(self, values: Array, owners: Indices | None) -> tuple[float, float]:
        """The mean and the population standard deviation."""
        mean = self.mean(values, owners)
        squares = np.square(np.subtract(values, mean, dtype=np.float64))
        return mean, float(np.sqrt(self.mean(squares, owners)))

    def places(self, clients: Indices) -> Indices:
        """Where some of this process's clients stand among all."""
        return clients

    def shuffled(self, rows: Indices, owners: Indices, rng: np.random.Generator) -> Indices:
        """In the order that they have in a permutation of everyone's rows."""
        return rng.permutation(rows)


ALONE = Peers()


class Request(NamedTuple):
    combine: Callable[[list[Any]], Any]
    value: Any


def answer(requests: Sequence[Request]) -> Any:
    """To each process's request in one `reduce`."""
    return requests[0].combine([each.value for each in requests])


class Relay(Peers):
    """Runs a function in a thread, which waits at each `reduce` until `resume` has the answer."""

    spread = True

    def __init__(self, places: Indices) -> None:
        super().__init__(by_client=True)
        self._places = places
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._replies: SimpleQueue[Any] = SimpleQueue()

    def start(self, function: Callable[[Peers], Any]) -> Any:
        """Returns the function's first `Request`, or else its result."""

        def run() -> None:
            try:
                self._replies.put(function(self))
            except BaseException as error:
                self._replies.put(error)

        Thread(target=run, daemon=True).start()
        return self._reply()

    def resume(self, answer: Any) -> Any:
        self._answers.put(answer)
        return self._reply()

    def _reply(self) -> Any:
        if isinstance(reply := self._replies.get(), BaseException):
            raise reply
        return reply

    def reduce(self, combine: Callable[[list[T]], R], value: T) -> R:
        self._replies.put(Request(combine, value))
        combined: R = self._answers.get()
        return combined

    def map(self, function: Callable[[T, Peers], R], items: Sequence[T]) -> list[R]:
        replies: list[Any] = []
        for first in range(0, len(items), _ITEMS_AT_ONCE):
            batch = range(len(items))[first : first + _ITEMS_AT_ONCE]
            relays = {k: Relay(self._places) for k in batch}
            replies += [relays[k].start(partial(function, items[k])) for k in batch]
            while waiting := [k for k in batch if isinstance(replies[k], Request)]:
                answers = self.reduce(_answer_each, [replies[k] for k in waiting])
                for k, each in zip(waiting, answers, strict=True):
                    replies[k] = relays[k].resume(each)
        return replies

    def count_distinct(self, distinct: Any) -> int:
        """From the smallest of the values' hashes (Bar-Yossef et al., 2002)."""
        from pandas.util import hash_array

        values = np.asarray(distinct)
        hashes = hash_array(values + 0.0 if values.dtype.kind == "f" else values, categorize=False)
        return self.reduce(_count_hashes, np.sort(hashes)[:_SKETCHED])

    def places(self, clients: Indices) -> Indices:
        return self._places[clients]

    def shuffled(self, rows: Indices, owners: Indices, rng: np.random.Generator) -> Indices:
        """The rows lie one client after another. This takes five bytes for each of everyone's."""
        own: Indices = np.bincount(owners[rows], minlength=len(self._places))
        sizes = self.reduce(_by_place, (self._places, own))
        ranks = np.full(sizes.sum(), -1, np.int32)
        ranks[np.repeat(np.isin(np.arange(len(sizes)), self._places), sizes)] = np.arange(len(rows))
        rng.shuffle(ranks)
        return rows[ranks[ranks >= 0]]


def _answer_each(bundles: list[list[Request]]) -> list[Any]:
    return [answer(requests) for requests in zip(*bundles, strict=True)]


def _joined(lists: list[list[T]]) -> list[T]:
    return [value for each in lists for value in each]


def _union(sets: list[set[T]]) -> set[T]:
    return set().union(*sets)


def _mean(parts: list[tuple[Array, int]]) -> float:
    sums = np.concatenate([sums for sums, _ in parts])
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.sort(sums[sums != 0]).sum()) / sum(count for _, count in parts)


def _count_hashes(smallest: list[Array]) -> int:
    hashes = np.unique(np.concatenate(smallest))[:_SKETCHED]
    if len(hashes) < _SKETCHED:
        return len(hashes)
    return max(_SKETCHED, (_SKETCHED - 1) * 2**64 // int(hashes[-1]))


def _by_place(parts: list[tuple[Indices, Indices]]) -> Indices:
    places, values = map(np.concatenate, zip(*parts, strict=True))
    return np.asarray(values[np.argsort(places)])
