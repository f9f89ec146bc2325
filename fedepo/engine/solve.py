"""Solves a problem: chooses what `generalize` leaves open, fits, and scores the model."""

import dataclasses
from collections.abc import Sequence
from functools import partial

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.plus.quasi_newton import QuasiNewtonState
from fedepo.algorithms.plus.record import Tangent
from fedepo.engine.driver import Checkpoints, Driver, Run, Watcher
from fedepo.engine.job import Engine, Plan, make_job, require_room
from fedepo.engine.personal import score_personal
from fedepo.engine.result import Result, conclude
from fedepo.engine.selection.candidates import Search
from fedepo.engine.selection.generalize import account, choose, final_job, moments_on_test
from fedepo.engine.signals import stop_on_signal
from fedepo.errors import MismatchError, RunError
from fedepo.objectives.problem import Problem
from fedepo.objectives.worker import Buffers

_UNSCORED = "The clients were not scored on this model; a resumed run does that."
_UNCHOSEN = "generalize had not chosen yet, so this is the initial model. A resumed run goes on."


def solve(
    problem: Problem,
    algorithm: Algorithm,
    plan: Plan,
    engine: Engine,
    *,
    watch: Watcher | None = None,
    checkpoints: Checkpoints | None = None,
) -> Result:
    """Run to the end. A `RunError` carries the work done so far as its `result`."""
    search, clients = Search(problem, algorithm, plan), problem.clients
    clients = clients if engine.fuse else clients.unfused()
    require_room(job := make_job(*search), engine)
    run = Run(job)
    selection, scored, grouped, tested, notes = None, None, None, None, []
    own_buffers: Sequence[Buffers] = ()
    unaudited = clients.has_rows
    with stop_on_signal() as stop:
        try:
            with Driver(clients, engine, stop, watch, checkpoints) as driver:
                try:
                    if problem.generalize:
                        selection = choose(search, driver)
                        run = Run(final_job(search, selection))
                    driver.follow(run, checkpoints)
                    w = run.job.algorithm.answer(run.snapshot.state).w
                    hurry = run.status == "interrupted"
                    if algorithm.personalizes:
                        buffers = driver.ask("buffers", w, hurry=hurry)
                        own, grouped, own_buffers = score_personal(
                            run, driver, bool(clients.groups), hurry
                        )
                        scored = own, buffers
                    elif clients.has_rows or run.snapshot.losses is None:
                        scored = driver.ask("score", w, hurry=hurry)
                    if clients.groups and scored and not grouped:
                        count = len(clients.names)
                        grouped = driver.ask("score_groups", count, w, scored[1], hurry=hurry)
                    if clients.has_rows:
                        _audit(run, partial(driver.ask, "tangent", hurry=hurry))
                        unaudited = False
                    if selection and run.status != "interrupted":
                        tested = moments_on_test(search, selection, w, driver)
                except KeyboardInterrupt:
                    if stop.impatient:
                        raise
                    run.status = "interrupted"
                    if scored is None:
                        notes = [_UNCHOSEN if problem.generalize and not selection else _UNSCORED]
                    elif clients.groups and grouped is None:
                        notes = [_UNSCORED.replace("clients", "groups")]
                finally:
                    if unaudited:
                        _audit(run, None)
        except RunError as error:
            run.status = "interrupted"
            if isinstance(error, MismatchError):  # no figure of this run can be trusted
                run.snapshot = run.snapshot._replace(losses=None)
            error.result = conclude(run, problem, None, [])
            raise
        if stop.signals:  # however late it came: a caller with more runs to do must hear of it
            run.status = "interrupted"
        if selection is None:
            return conclude(run, problem, scored, notes + driver.notes, grouped, own_buffers)
        told = account(selection, run, tested)
        result = conclude(
            run, problem, scored, [*notes, *driver.notes, told["choice"], told["verdict"]], grouped
        )
        return dataclasses.replace(result, generalization=told)


def _audit(run: Run, tangent: Tangent | None) -> None:
    """Rounds compute in the model's dtype. Keep of their bound what `tangent` confirms."""
    algorithm, state = run.job.algorithm, run.snapshot.state
    if isinstance(state, QuasiNewtonState):
        state = state._replace(record=state.record.audited(tangent, run.job.setting))
        run.snapshot = run.snapshot._replace(state=state)
        run.history.limit_bound(algorithm.answer(state).lower_bound)
