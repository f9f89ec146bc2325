"""All that is to be solved. `train`, `minimize` and scenarios build it; the rest takes it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from fedepo.arrays import Floats
from fedepo.config import NonNegative, Seed, check
from fedepo.errors import InputError, shown
from fedepo.metrics.resolve import Metrics, resolve_metrics
from fedepo.objectives.cells import CellMap
from fedepo.objectives.clients import Clients, Precision, Unloaded
from fedepo.objectives.functions import FunctionClients, Objective
from fedepo.objectives.groups import Groups
from fedepo.objectives.named_clients import (
    Data,
    by_name,
    held_out_by_name,
    objectives_by_name,
    per_row_by_name,
)
from fedepo.objectives.parts import ON_ACTORS, Hosts, Parts
from fedepo.objectives.preference import Preference, plain_preference, preference_weights
from fedepo.splits import TEST, TRAIN, VALIDATION

if TYPE_CHECKING:
    from torch import Tensor, nn

    from fedepo.objectives.neural.clients import TorchClients

#: The `data.source` of a problem that was given in Python.
PYTHON = "python"
#: The scenario keys that `Problem.updated` takes.
KEYS = ("preference", "shrinkage", "metrics", "generalize", "fair_to", "precision")
FairTo = Literal["groups", "clients"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Clients, an initial model, and what is asked of the model. It can be run many times.

    Make one with `from_torch` or `from_functions`, and give it to `run` or `compare`.
    """

    clients: Clients = field(repr=False)
    w0: Floats = field(repr=False)
    #: The scenario tables that describe it, such as "data" and "model", with defaults filled in.
    settings: Mapping[str, Any]
    preference: Preference = None
    #: Whether to choose, on held-out rows, those of the next two that are None: not given.
    generalize: bool = False
    shrinkage: float | None = None
    l2: float | None = None
    #: The data in brief, for summaries. None for functions.
    description: Mapping[str, Any] | None = field(default=None, repr=False)
    #: How raw rows became the model's inputs, if fedepo did that.
    preprocessing: Mapping[str, Any] | None = field(default=None, repr=False)
    #: The features that repeat the label, if the rows are on actors, which have looked for them.
    repeating_label: Sequence[str] | None = field(default=None, repr=False)
    #: If some data is in callables: builds the problem, for which this one only stands in.
    load: "Callable[[Hosts | None, int], Problem] | None" = field(default=None, repr=False)

    @classmethod
    def from_torch(
        cls,
        model: "nn.Module",
        clients: Data,
        loss: "str | Callable[[Any, Any], Tensor] | None" = None,
        *,
        validation: Data | None = None,
        test: Data | None = None,
        l2: float | None = None,
        preference: Preference = None,
        metrics: Metrics = None,
        shrinkage: float | None = None,
        generalize: bool = False,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        sample_weight: Data | None = None,
        groups: Data | None = None,
        validation_groups: Data | None = None,
        test_groups: Data | None = None,
        fair_to: FairTo | None = None,
        precision: Precision | None = None,
        seed: int = 0,
    ) -> "Problem":
        """The problem that `train` solves for these arguments. `seed` fills lazy layers."""
        weight_decay = 0.0 if l2 is None else check("l2", l2, NonNegative)
        splits = {TRAIN: by_name(clients)}
        for split, given in ((VALIDATION, validation), (TEST, test)):
            splits[split] = held_out_by_name(given, split, list(splits[TRAIN]))
        names = list(splits[TRAIN])
        weights = per_row_by_name(sample_weight, "sample_weight", names)
        by_split = {
            TRAIN: per_row_by_name(groups, "groups", names),
            VALIDATION: per_row_by_name(validation_groups, "validation_groups", names),
            TEST: per_row_by_name(test_groups, "test_groups", names),
        }
        if not by_split[TRAIN] and (groups is not None or any(by_split.values())):
            raise InputError("groups is missing or empty. Give each training row's group.")

        from fedepo.objectives.neural.build import Given, Learner, loss_name
        from fedepo.objectives.neural.callables import callable_clients
        from fedepo.objectives.neural.clients import footprint
        from fedepo.objectives.neural.model.flat import vector_of

        data = Given(splits, weights, by_split if by_split[TRAIN] else {})
        learner = Learner.of(model, loss, weight_decay, check("seed", seed, Seed), collate_fn)
        settings = {
            "dtype": learner.reader.dtype,
            "data": {"source": PYTHON},
            "model": {"kind": type(model).__name__, "loss": loss_name(loss), "l2": weight_decay},
        }
        keys = {
            "metrics": metrics,
            "shrinkage": shrinkage,
            "generalize": generalize,
            "precision": precision,
        }
        of_groups = {"preference": preference, "fair_to": fair_to}

        def of(built: "TorchClients", **marks: bool) -> Problem:
            return cls(
                clients=built,
                w0=vector_of(built.module),
                settings=settings | {"data": {"source": PYTHON, **marks}},
                description={"notes": [], "test_sizes": built.split_sizes(TEST).tolist()},
                l2=None if l2 is None else weight_decay,
            ).updated(**keys, **of_groups)

        def load(hosts: Hosts | None, run_seed: int) -> Problem:
            def in_parts(parts: Parts) -> Problem:
                return of(callable_clients(learner, names, parts, run_seed), **{ON_ACTORS: True})

            if hosts is None:
                return of(learner.clients(data))
            return hosts.load(in_parts, data.by_client(), outline)

        if not data.has_callables:
            return load(None, seed)
        outline = Unloaded(names, np.ones(len(names), np.int64), *footprint(learner.module))
        waiting = cls(clients=outline, w0=np.empty(0), settings=settings)
        waiting.updated(**keys, **({} if data.groups else of_groups))  # refused before Ray starts
        return replace(waiting, load=load)

    @classmethod
    def from_functions(
        cls,
        objectives: Iterable[Objective] | Mapping[str, Objective],
        w0: ArrayLike,
        *,
        preference: Preference = None,
        strong_convexity: float | None = None,
    ) -> "Problem":
        """The problem that `minimize` solves for these arguments."""
        functions, names = objectives_by_name(objectives)
        sigma = 0.0 if strong_convexity is None else strong_convexity
        clients = FunctionClients(functions, names, check("strong_convexity", sigma, NonNegative))
        data = {"source": PYTHON, "strong_convexity": clients.convexity}
        problem = cls(clients=clients, w0=_vector(w0), settings={"dtype": "float64", "data": data})
        return problem.updated(preference=preference)

    @property
    def from_python(self) -> bool:
        """Whether no scenario could build it again."""
        return bool(self.settings["data"]["source"] == PYTHON)

    @property
    def notes(self) -> list[str]:
        """What the user should know about the data, such as how many values were imputed."""
        notes, groups = self.description["notes"] if self.description else [], self.clients.groups
        return [*notes, *(groups.notes() if groups else [])]

    @property
    def objectives(self) -> Clients | Groups:
        """Whose losses the worst is taken of. Both kinds have `names` and sizes."""
        groups = self.clients.groups
        return groups if groups and groups.optimised else self.clients

    @property
    def unit(self) -> str:
        """What one of the `objectives` is called."""
        return "client" if self.objectives is self.clients else "group"

    @property
    def cells(self) -> CellMap | None:
        """How their losses make up what the algorithm sees; None if they are just that."""
        return CellMap.shrinking(self.objectives.sizes, self.shrinkage) if self.shrinkage else None

    def loaded(self, hosts: Hosts | None, seed: int) -> "Problem":
        """With its callables called on `hosts`, for a run with this seed.

        With none they are called here, once for all runs, and their data is as if it were given.
        """
        if self.load is None:
            return self
        return self.load(hosts, seed) if hosts else self._loaded_here

    @cached_property
    def _loaded_here(self) -> "Problem":
        assert self.load is not None
        return self.load(None, 0)

    def updated(self, **keys: Any) -> "Problem":
        """The problem with some of `KEYS` set anew, and checked. None unsets one."""
        if self.load:
            return self._loaded_here.updated(**keys)
        changes, clients = dict(keys), self.clients
        fair_to = check("fair_to", changes.pop("fair_to", None), FairTo | None)
        if fair_to == "groups" and not clients.groups:
            raise InputError('fair_to is "groups", but the rows have none. Give their groups.')
        if clients.groups and "fair_to" in keys:
            clients = clients.with_groups(replace(clients.groups, optimised=fair_to != "clients"))
        if keys.get("preference") is not None:
            grouped = replace(self, clients=clients)
            preference_weights(keys["preference"], grouped.objectives.names, grouped.unit)
            changes["preference"] = plain_preference(keys["preference"], grouped.objectives.names)
        if keys.get("shrinkage") is not None:
            changes["shrinkage"] = checked_shrinkage(keys["shrinkage"])
        if "generalize" in keys:
            changes["generalize"] = check("generalize", keys["generalize"] or False, bool)
        for key in ("shrinkage", "generalize"):
            if changes.get(key) and not clients.has_rows:
                raise InputError(f"{key} needs clients with rows, but these are functions.")
        if "precision" in keys:
            precision = changes.pop("precision")
            if precision is not None and not clients.has_rows:
                raise InputError("precision needs a torch model, but these clients are functions.")
            clients = clients.with_precision(checked_precision(precision, self.settings["dtype"]))
        if "metrics" in keys:
            clients = clients.with_metrics(resolve_metrics(changes.pop("metrics")))
        return replace(self, clients=clients, **changes)

    def for_tuning(self, fraction: float, seed: int) -> Self:
        """See `Clients.for_tuning`."""
        return replace(self, clients=self.clients.for_tuning(fraction, seed))

    def fingerprint(self) -> dict[str, str]:
        """Digests of what `to_table` does not pin down, to be compared on resuming."""
        return {"model's layout": str(len(self.w0))} | self.clients.fingerprint()

    def to_table(self) -> dict[str, Any]:
        """Its part of a stored scenario."""
        # JSON, in which comparisons store this, has no infinity.
        shrinkage = "inf" if self.shrinkage == math.inf else self.shrinkage
        keys = {
            "preference": self.preference,
            "shrinkage": shrinkage,
            "generalize": self.generalize or None,
            "fair_to": f"{self.unit}s" if self.clients.groups else None,
            "precision": self.clients.precision,
        }
        table = {key: value for key, value in keys.items() if value is not None} | {**self.settings}
        if self.generalize and self.l2 is None:
            table["model"] = {
                key: value for key, value in self.settings["model"].items() if key != "l2"
            }
        return table


def checked_shrinkage(given: Any) -> float:
    rows = math.inf if isinstance(given, str) and given == "inf" else given
    return float(check("shrinkage", rows, Annotated[float, Field(ge=0)]))


def checked_precision(given: Any, dtype: str) -> Precision | None:
    if given is None:
        return None
    if not (isinstance(given, str) and given == "bfloat16"):
        raise InputError(
            f'precision should be "bfloat16", but is {shown(given)}. For full precision, leave '
            "it out."
        )
    if dtype != "float32":
        raise InputError(
            f'precision "bfloat16" needs a float32 model, but this one is {dtype}. Make it '
            'float32 (in a scenario, set dtype = "float32"), or remove precision.'
        )
    return "bfloat16"


def _vector(w0: ArrayLike) -> Floats:
    try:
        w = np.asarray(w0).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"w0 should be a vector of real numbers: {error}") from None
    if w.ndim != 1 or not len(w):
        raise InputError(f"w0 should be a non-empty vector, but has shape {w.shape}.")
    if not np.isfinite(w).all():
        raise InputError(f"w0 should be finite, but entry {np.isfinite(w).argmin()} is not.")
    return w
