"""Turns a rule's flat fields, which are its scenario keys, into an optimiser and local work.

A rule takes the functions here as its methods, where a user's subclass may override them.

optimizer          both forms of Prodigy estimate their own step size, which the rule's multiplies
momentum           the heavy-ball coefficient, or Adam's β₁
schedule           how the step size decays
averaging          return an average of the recent models
step_size          with local work, the clients' step size
local_steps        SGD steps per client and round; or local_epochs, passes over its rows
step_decay         the factor on step_size in each round after the first
server_step_size   by default step_size, which gives plain averaging
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from fedepo.algorithms.federation import Federation
from fedepo.algorithms.optimizers import adam, prodigy, schedules, sgd
from fedepo.algorithms.optimizers.averaging import average_models
from fedepo.algorithms.optimizers.base import Moments, Optimizer, chain
from fedepo.arrays import Floats
from fedepo.errors import InputError
from fedepo.local_work import LocalWork

OptimizerName = Literal["sgd", "momentum", "adam", "prodigy", "warm-prodigy"]
OPTIMIZERS: dict[str, Callable[[schedules.Schedule, float], Optimizer]] = {
    "sgd": sgd.sgd,
    "momentum": sgd.heavy_ball,
    "adam": adam.adam,
    "prodigy": prodigy.prodigy,
    "warm-prodigy": partial(prodigy.prodigy, warm=True),
}
ScheduleName = Literal["constant", "cosine", "inverse-sqrt"]
SCHEDULES = {
    "constant": schedules.constant,
    "cosine": schedules.cosine,
    "inverse-sqrt": schedules.inverse_sqrt,
}
STEP_SIZE, MOMENTUM = 0.1, 0.9


def server_optimizer(rule: Any, step_size: float, rounds: int) -> Optimizer:
    schedule = SCHEDULES[rule.schedule](step_size, rounds)
    optimizer = OPTIMIZERS[rule.optimizer](schedule, rule.momentum)
    return chain(optimizer, average_models) if rule.averaging else optimizer


def descend(
    rule: Any, w: Floats, gradient: Floats, moments: Moments, step_size: float, clients: Federation
) -> tuple[Floats, Moments]:
    """The next model and the next state of the rule's optimiser."""
    optimizer = server_optimizer(rule, step_size, clients.setting.rounds)
    update, moments = optimizer(gradient, moments, w, clients.round)
    return w - update, moments


def server_step(
    rule: Any, w: Floats, gradient: Floats, moments: Moments, clients: Federation
) -> tuple[Floats, Moments]:
    """`descend` on a mean local update that has been divided by `step_size`."""
    return rule.descend(w, gradient, moments, rule.server_step_size or rule.step_size, clients)


def local_work(rule: Any) -> LocalWork:
    """What each client is asked to do in a round. The batch size is the run's."""
    return LocalWork(rule.step_size, rule.local_steps, rule.local_epochs)


def decay(rule: Any, clients: Federation) -> float:
    """The share of `step_size` that is left in this round."""
    return float(rule.step_decay ** (clients.round - 1))


def work_in(rule: Any, clients: Federation) -> LocalWork:
    """The rule's `work`, with this round's step size."""
    work: LocalWork = rule.work
    return replace(work, step_size=work.step_size * decay(rule, clients))


def mean_gradient(rule: Any, w: Floats, weights: Floats, clients: Federation) -> Floats:
    """Σ weights_k δ_k / step_size, for a rule that has just asked for the whole losses at w."""
    if rule.one_step and clients.setting.batch_size is None:
        return clients.weighted_gradient(decay(rule, clients) * weights * clients.preference)
    return clients.train(w, work_in(rule, clients), weights).updates / rule.step_size


def is_one_step(rule: Any) -> bool:
    """Whether δ_k is just step_size · r_k g_k, so that one fused pass gives a weighted sum."""
    return rule.local_steps == 1 and rule.local_epochs is None


def check_options(rule: Any) -> None:
    """Refuse a setting that would have no effect, among those of these fields that the rule has."""
    if getattr(rule, "optimizer", None) == "sgd" and rule.momentum != MOMENTUM:
        raise InputError('momentum has no effect on "sgd". Set optimizer = "momentum".')
    unset = (1, getattr(type(rule), "local_steps", 1))
    if getattr(rule, "local_epochs", None) is not None and rule.local_steps not in unset:
        raise InputError("local_epochs and local_steps exclude each other. Give one.")
    if (
        getattr(rule, "server_step_size", None)
        and is_one_step(rule)
        and rule.step_size != STEP_SIZE
    ):
        raise InputError(
            "step_size has no effect here: with one local step, server_step_size alone sets "
            "the length of the step. Change that, or raise local_steps."
        )
