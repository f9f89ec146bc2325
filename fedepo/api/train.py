"""Min-max training of a torch model on the clients' own data."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.api.options import Options, split
from fedepo.engine.driver import solve
from fedepo.engine.job import Preference, make_job
from fedepo.engine.result import Result
from fedepo.errors import InputError, suggest
from fedepo.settings import NonNegative, check

if TYPE_CHECKING:
    from torch import Tensor, nn

#: For each client a torch Dataset, or a pair (x, y) of arrays, tensors or pandas objects.
Data = Mapping[Any, Any] | Iterable[Any]


def train(
    model: "nn.Module",
    clients: Data,
    loss: "str | Callable[[Any, Tensor], Tensor] | None" = None,
    *,
    test: Data | None = None,
    l2: float = 0.0,
    algorithm: Algorithm | None = None,
    preference: Preference = None,
    rounds: int = 300,
    **options: Unpack[Options],
) -> Result:
    """Train a copy of `model` to minimise max_k preference_k · J_k.

    J_k is client k's mean loss per row, plus (l2 / 2)·‖w‖². The result's `model` is the trained
    copy, in evaluation mode, and its `clients` hold each client's losses and accuracies.

    Args:
        model: Any module with float32 or float64 parameters. It is left unchanged.
        clients: A dict by name, or a list, of torch Datasets or of pairs (x, y).
        loss: A name such as "cross-entropy" or "mse", a torch loss, or any callable
            (outputs, targets). By default cross-entropy for labels, squared error for floats.
        test: Test sets, in the form of `clients`. A client may have none.
        l2: The weight of the L2 term, over all trained parameters.
        algorithm: By default `EPOALPlus()`.
        preference: One positive weight per client, used as given. By default all ones.
        rounds: The most rounds to run.
        **options: `batch_size`, `backend`, `seed`, `device` and the other scenario keys.

    >>> import torch
    >>> clients = {"low": ([[1.0]], [0.0]), "high": ([[1.0], [1.0]], [2.0, 2.0])}
    >>> result = train(torch.nn.Linear(1, 1), clients, backend="local")
    >>> round(result.model(torch.ones(1)).item(), 2)
    1.0
    """
    if type(device := options.get("device")).__module__ == "torch":
        options["device"] = str(device)
    plan, engine = split(rounds, options, train)
    l2 = check("l2", l2, NonNegative)
    training = _named(clients)
    testing = _test_sets(test, list(training))

    import torch

    from fedepo.objectives.neural.adoption import adopt
    from fedepo.objectives.neural.generators import preserved
    from fedepo.objectives.neural.network import vector_of

    algorithm = EPOALPlus() if algorithm is None else algorithm
    with preserved(), torch.inference_mode(False):
        adopted = adopt(model, training, testing, loss, l2, plan.seed)
        job = make_job(adopted, vector_of(adopted.module), algorithm, preference, plan)
        return solve(job, adopted, engine)


def _named(clients: Data) -> dict[str, Any]:
    if isinstance(clients, Mapping):
        named = {str(name): data for name, data in clients.items()}
        if len(named) < len(clients):
            raise InputError('clients has two names that read the same, such as 1 and "1".')
    else:
        named = {f"client-{k}": data for k, data in enumerate(_listed(clients, "clients"))}
    if not named:
        raise InputError("clients is empty. Give one Dataset or one pair (x, y) per client.")
    return named


def _test_sets(test: Data | None, names: list[str]) -> dict[str, Any]:
    if test is None:
        return {}
    if isinstance(test, Mapping):
        named = {str(name): data for name, data in test.items()}
        for name in named.keys() - set(names):
            raise InputError(f'test: no client "{name}". {suggest(name, names)}')
        return named
    sets = _listed(test, "test")
    if len(sets) != len(names):
        raise InputError(
            f"test has {len(sets)} entries, but there are {len(names)} clients. "
            "Write None for a client without a test set."
        )
    return dict(zip(names, sets, strict=True))


def _listed(given: Any, key: str) -> list[Any]:
    # A Dataset or a DataLoader iterates too, but over samples or batches.
    one_set = any(kind.__module__.startswith("torch.") for kind in type(given).__mro__)
    if isinstance(given, Iterable) and not one_set:
        entries = list(given)
        if not any(hasattr(entry, "__array__") for entry in entries):
            return entries
    raise InputError(
        f"{key} should be a dict or a list with one Dataset or one pair (x, y) per client, "
        'such as {"north": (x1, y1), "south": (x2, y2)}.'
    )
