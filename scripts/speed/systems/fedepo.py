"""fedepo, through `fedepo.train`, as a user calls it. It starts and stops its own Ray."""

import math
import time
from importlib import import_module
from typing import Any

import numpy as np
from cases import L2, STEP_SIZE
from learner import Learner
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector
from torch.utils.data import TensorDataset
from trial import Referee, Trial

import fedepo


def main(trial: Trial) -> None:
    case, learner, options = trial.inputs.case, Learner(trial.inputs), dict(trial.options)
    variant = options.pop("variant", None)
    if variant == "no-socket":
        import_module("fedepo.engine.distributed.backend").HAS_SOCKETS = False
    if variant == "groups":  # FedAvg weighs them by size, so the model is the same
        rng = np.random.default_rng(0)
        options["groups"] = list(rng.integers(8, size=(case.clients, case.rows)))
    if case.race:
        options |= {"algorithm": refereed_default(trial), "l2": L2}
    else:
        options |= {"algorithm": stamped_fedavg(trial), "batch_size": case.batch_size}
        options["evaluate_every"] = trial.rounds  # the peers do not evaluate either
    result = fedepo.train(
        learner.model,
        {str(client): TensorDataset(*rows) for client, rows in enumerate(learner.clients)},
        loss=cross_entropy,
        rounds=trial.rounds,
        seed=0,
        **options,
    )
    w = parameters_to_vector(result.model.parameters()).detach().numpy()
    outcome = trial.outcome() if case.race else {"ends": result.history["seconds"]}
    trial.finish(**outcome | {"w": w})


def stamped_fedavg(trial: Trial) -> fedepo.Algorithm:
    first_round = trial.first_round

    class StampedFedAvg(fedepo.FedAvg):
        """The history counts from the start of round 1, so it cannot give the start-up time."""

        def step(self, state: fedepo.State, clients: fedepo.Federation) -> fedepo.State:
            state = super().step(state, clients)
            if clients.round == 1:
                first_round.write_text(repr(time.monotonic()))
            return state

    return StampedFedAvg(STEP_SIZE, local_steps=trial.inputs.case.local_steps)


def refereed_default(trial: Trial) -> fedepo.Algorithm:
    """The default algorithm, whose stopping test asks the referee too, wherever the server runs.

    The test is set on the instance, since fedepo takes a subclass for a user's own rule.
    """
    rule, plain, referee = fedepo.EPOALPlus(), fedepo.EPOALPlus(), Referee(trial)

    def converged(previous: Any, state: Any, setting: Any) -> bool:
        answer = plain.answer(state)
        worst = math.inf if answer.losses is None else answer.losses.max()
        referee.see(answer.w, worst, referee.late())
        if over := referee.over or plain.converged(previous, state, setting):
            referee.finish()
        return over

    object.__setattr__(rule, "converged", converged)
    return rule


if __name__ == "__main__":
    main(Trial.from_argument())
