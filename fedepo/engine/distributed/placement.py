"""Decides how many client actors there are, which clients each holds, and on which node."""

import heapq
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import psutil
import ray

from fedepo.arrays import LARGE, Indices
from fedepo.engine.distributed.cluster import cores, starts_private
from fedepo.engine.job import Engine
from fedepo.errors import InputError
from fedepo.objectives.clients import Clients

_MOST_UNPACKED_CLIENTS = 8
_MOST_ACTORS_PER_CORE = 16
_CLIENT_COST_IN_ROWS = 8  # a client costs something even with one row
_AS_EVEN = 1.02
_GIB = 2**30


class Node(NamedTuple):
    id: str
    cores: int
    memory: float
    gpus: float


class Placement(NamedTuple):
    #: Each actor's clients, in rising order.
    members: list[Indices]
    threads: int


def this_machine(engine: Engine) -> list[Node]:
    """The one node of the cluster that fedepo is about to start."""
    return [Node("", cores(), psutil.virtual_memory().available, engine.gpus or 1)]


def live_nodes(resource: str = "CPU") -> list[Node]:
    """The nodes that offer this. Each has some of its memory set aside for Ray's store."""
    nodes = []
    for node in ray.nodes():
        has = node["Resources"]
        if node["Alive"] and has.get(resource):
            memory, gpus = has.get("memory", 0), has.get("GPU", 0)
            nodes.append(Node(node["NodeID"], max(1, int(has.get("CPU", 0))), memory, gpus))
    return sorted(nodes)


def place(clients: Clients, engine: Engine, nodes: Sequence[Node]) -> Placement:
    """The placement. One that the nodes cannot hold is refused, as Ray would wait for ever."""
    count, total_cores = len(clients.names), sum(node.cores for node in nodes)
    if engine.actors == "auto":
        fit = int(sum(node.memory for node in nodes) // clients.actor_bytes)
        alone = count <= min(_MOST_UNPACKED_CLIENTS, fit) and clients.parameters <= LARGE
        devices = int(sum(node.gpus for node in nodes)) if engine.on_gpu else total_cores
        actors = count if alone else max(1, min(count, devices, fit))
    else:
        actors = count if engine.actors == "per-client" else min(count, engine.actors)
    _check_room(actors, clients, engine, nodes)
    return Placement(
        members=balance(clients.sizes, actors),
        threads=engine.threads or max(1, min(total_cores // actors, *(n.cores for n in nodes))),
    )


def node_for(actor: int, nodes: Sequence[Node]) -> Node:
    """Actors go round the nodes, each node taking as many per turn as it has cores."""
    turns = range(max(node.cores for node in nodes))
    slots = [node for turn in turns for node in nodes if turn < node.cores]
    return slots[actor % len(slots)]


def balance(sizes: Indices, actors: int) -> list[Indices]:
    """Share clients out by their rows: the largest first, each to the least loaded actor.

    Runs of neighbours are preferred if they are as even, since their data needs no gathering.
    """
    costs = sizes + _CLIENT_COST_IN_ROWS
    loads = [(0, actor) for actor in range(actors)]
    owners = np.empty(len(sizes), dtype=np.int64)
    for client in np.argsort(-sizes, kind="stable"):
        load, actor = loads[0]
        owners[client] = actor
        heapq.heapreplace(loads, (load + int(costs[client]), actor))
    runs = ((np.cumsum(costs) - costs / 2) * actors // costs.sum()).astype(np.int64)
    run_loads = np.bincount(runs, costs, minlength=actors)
    if run_loads.all() and run_loads.max() <= _AS_EVEN * max(loads)[0]:
        owners = runs
    return sorted((np.flatnonzero(owners == actor) for actor in range(actors)), key=min)


def check_before_start(clients: Clients, engine: Engine) -> None:
    """Refuse what can be refused without Ray."""
    check_gpu_index(engine)
    if starts_private(engine.address):
        clients.check_device(engine.device)
        place(clients, engine, this_machine(engine))


def check_gpu_index(engine: Engine) -> None:
    """Ray shows an actor or a task its own GPU alone, as `cuda:0`."""
    hidden = not os.environ.get("RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES")
    if engine.on_gpu and engine.device not in ("cuda", "cuda:0") and hidden:
        raise InputError(
            f'engine.device is "{engine.device}", but Ray hands out the GPUs itself. Use "cuda", '
            "and choose among them with CUDA_VISIBLE_DEVICES before Ray starts."
        )


def check_capacity(engine: Engine, nodes: Sequence[Node]) -> None:
    """For a cluster that cannot grow, where waiting for more would be in vain."""
    total_cores, gpus = sum(n.cores for n in nodes), sum(n.gpus for n in nodes)
    if not total_cores:
        raise InputError("engine.address: the cluster has no node with a CPU. Add a worker node.")
    if engine.on_gpu and not gpus:
        raise InputError(f'engine.device is "{engine.device}", but the cluster has no GPU.')
    for key, wanted, there in ("cpus", engine.cpus, total_cores), ("gpus", engine.gpus, gpus):
        if wanted and wanted > there:
            raise InputError(f"engine.{key} is {wanted}, but the cluster has only {there:g}.")
    _check_threads(engine, nodes)


def _check_room(actors: int, clients: Clients, engine: Engine, nodes: Sequence[Node]) -> None:
    total_cores, memory = sum(n.cores for n in nodes), sum(n.memory for n in nodes)
    pack = f'Set engine.actors to "auto" or {total_cores}, which packs many clients in an actor.'
    if actors * clients.actor_bytes > memory:
        raise InputError(
            f"engine.actors: {actors:,} actors need about "
            f"{actors * clients.actor_bytes / _GIB:.1f} GiB of memory, and "
            f"{memory / _GIB:.1f} GiB are free. {pack}"
        )
    if actors > _MOST_ACTORS_PER_CORE * total_cores:
        raise InputError(
            f"engine.actors: {actors:,} actors are too many for {total_cores} CPUs "
            f"(at most {_MOST_ACTORS_PER_CORE} each). {pack}"
        )
    _check_threads(engine, nodes)


def _check_threads(engine: Engine, nodes: Sequence[Node]) -> None:
    if (engine.threads or 1) > (most := max(node.cores for node in nodes)):
        raise InputError(
            f"engine.threads is {engine.threads}, but no node has more than {most} CPUs."
        )
