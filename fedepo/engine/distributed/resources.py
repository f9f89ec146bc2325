"""Asks the cluster for CPUs and GPUs, and waits for them: never in silence, and never for ever.

An autoscaler adds nodes for what is requested, not for load. The requests are placement groups,
which end with the driver. One by `request_resources` would outlive it, and replace other jobs'.
"""

import logging
import time
from collections import Counter
from typing import Any, NamedTuple

import ray
from ray.util.placement_group import PlacementGroup
from ray.util.scheduling_strategies import (
    NodeAffinitySchedulingStrategy,
    PlacementGroupSchedulingStrategy,
)

from fedepo.engine.distributed import ray_compat
from fedepo.engine.distributed.placement import Node, check_capacity, live_nodes, node_for
from fedepo.engine.job import Engine
from fedepo.errors import InputError, RunError

_LEAST_START_SECONDS = 120.0
_POLL_SECONDS = 0.1
#: What is free is granted well within this time.
_PROMPT_SECONDS = 3.0
_REMINDER_SECONDS = 60.0
#: The whole GPU is reserved. So small a share of it leaves room for any replacement.
_GPU_SHARE = 0.001

log = logging.getLogger("fedepo")


def start_seconds(engine: Engine) -> float:
    """How long to wait for resources, and for an actor to start."""
    return max(engine.timeout, _LEAST_START_SECONDS)


def sends_code(engine: Engine) -> bool:
    """Whether a node may lack the user's files, now or once it has joined."""
    return engine.address is not None or not ray_compat.started_here() or len(ray.nodes()) > 1


class Wait:
    """The time since something began, and when to mention it: at ever longer intervals."""

    def __init__(self, quiet_seconds: float) -> None:
        self._began, self._due = time.monotonic(), quiet_seconds

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def due(self) -> bool:
        if (seconds := self.seconds) < self._due:
            return False
        self._due = seconds + max(seconds, _REMINDER_SECONDS)
        return True


def availability(resource: str) -> str:
    """A few words on how much the cluster has of "CPU" or "GPU"."""
    total, free = ray.cluster_resources().get(resource, 0), _free(resource)
    return f"the cluster has {f'{total:g}, with {free:g} free' if total else f'no {resource}'}"


def _free(resource: str) -> float:
    return float(ray.available_resources().get(resource, 0))


class Slot(NamedTuple):
    """Where an actor runs."""

    node: str
    #: The reservation that it runs in, if it needs a GPU.
    group: PlacementGroup | None = None

    def options(self) -> dict[str, Any]:
        """An actor asks for no CPU itself, so it can share one, and never waits for one."""
        if self.group is None:
            here = NodeAffinitySchedulingStrategy(self.node, soft=False)
            return {"num_cpus": 0, "scheduling_strategy": here}
        there = PlacementGroupSchedulingStrategy(self.group, placement_group_bundle_index=0)
        return {"num_cpus": 0, "num_gpus": _GPU_SHARE, "scheduling_strategy": there}


class Resources:
    """The part of the cluster that one run may use.

    That is its reserved GPUs, or the CPUs that `engine.cpus` reserves, or else every node.
    """

    def __init__(self, engine: Engine, clients: int) -> None:
        self._engine = engine
        self._most_actors = min(
            clients, engine.actors if isinstance(engine.actors, int) else clients
        )
        self._kind, self._size = ("GPU", 1) if engine.on_gpu else ("CPU", engine.threads or 1)
        self._reserves = engine.on_gpu or engine.cpus is not None
        self._groups: list[PlacementGroup] = []
        self._granted: list[Slot] = []
        #: By actor, the node and the request of `occupy`.
        self._occupied: dict[int, tuple[Node, PlacementGroup]] = {}
        self._nodes: list[Node] = []
        self._begun = False

    def acquire(self) -> list[Node]:
        """The nodes, with the run's part of each. Once it has begun, any part that is left does."""
        if not self._begun and ray_compat.started_here():
            check_capacity(self._engine, live_nodes())
        self._look()
        if not self._nodes:
            self._wait()
        # What is still missing would call up nodes that the run would not use.
        self._keep([slot.group for slot in self._granted] if self._reserves else [])
        self._begun = True
        return self._nodes

    def slot(self, actor: int) -> Slot:
        if self._engine.on_gpu:
            return self._granted[actor % len(self._granted)]
        return Slot(node_for(actor, self._nodes).id)

    def occupy(self, actor: int, cpus: int) -> None:
        """On a joined cluster, keep other jobs off an actor's CPUs as soon as these are free."""
        if self._reserves or ray_compat.started_here():
            return
        if actor in self._occupied:
            ray.util.remove_placement_group(self._occupied.pop(actor)[1])
        node = node_for(actor, self._nodes)
        if (1 + sum(at.id == node.id for at, _ in self._occupied.values())) * cpus <= node.cores:
            there = [{"ray.io/node-id": node.id}]
            group = ray.util.placement_group([{"CPU": cpus}], bundle_label_selector=there)
            self._occupied[actor] = node, group

    def release(self) -> None:
        while self._occupied:
            ray.util.remove_placement_group(self._occupied.popitem()[1][1])
        free = _free("GPU") + len(self._granted) if self._engine.on_gpu else 0
        self._keep([])
        wait = Wait(0)  # Ray's count lags, and the next run would take fewer GPUs
        while free and _free("GPU") < free and wait.seconds < _PROMPT_SECONDS:
            time.sleep(_POLL_SECONDS)

    def _wait(self) -> None:
        engine, limit, wait = self._engine, start_seconds(self._engine), Wait(_PROMPT_SECONDS)
        stated = engine.gpus if engine.on_gpu else engine.cpus
        if engine.on_gpu:
            count = min(stated or max(1, int(_free("GPU"))), self._most_actors)
        else:
            count = (stated or self._size) // self._size
        self._keep([])
        self._groups = [ray.util.placement_group([{self._kind: self._size}]) for _ in range(count)]
        patience = limit if stated and not self._begun else _PROMPT_SECONDS
        wanted = f"{count * self._size} {self._kind}{'s' * (count * self._size > 1)}"
        while not (self._nodes and (len(self._granted) == count or wait.seconds > patience)):
            if not self._nodes and wait.seconds > limit:
                raise (RunError if self._begun else InputError)(
                    f"waited {limit:g} s for {wanted}, but {availability(self._kind)}. Add a node, "
                    "or end another job. If nodes are only slow to start, raise engine.timeout."
                )
            if wait.due():
                log.warning(
                    "Waiting up to %g s for %s: %s.", limit, wanted, availability(self._kind)
                )
            time.sleep(_POLL_SECONDS)
            self._look()
        if stated and len(self._granted) < count:
            log.warning("Going on with %d of %s.", len(self._granted) * self._size, wanted)

    def _look(self) -> None:
        nodes = {node.id: node for node in live_nodes(self._kind)}
        tables = map(ray.util.placement_group_table, self._groups)
        self._granted = sorted(
            (
                Slot(node, group)
                for group, table in zip(self._groups, tables, strict=True)
                if table["state"] == "CREATED" and (node := table["bundles_to_node_id"][0]) in nodes
            ),
            key=lambda slot: slot.node,
        )
        self._nodes = list(nodes.values())
        if self._reserves:
            self._nodes = [
                nodes[node]._replace(gpus=count)
                if self._engine.on_gpu
                else nodes[node]._replace(cores=count * self._size)
                for node, count in Counter(slot.node for slot in self._granted).items()
            ]

    def _keep(self, groups: list[Any]) -> None:
        kept = {group.id for group in groups}
        for group in self._groups:
            if group.id not in kept:
                ray.util.remove_placement_group(group)
        self._groups = groups
