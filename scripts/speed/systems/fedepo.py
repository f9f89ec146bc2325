"""fedepo, through `fedepo.train`, as a user calls it. It starts and stops its own Ray."""

import time
from importlib import import_module

import numpy as np
from cases import STEP_SIZE
from learner import Learner
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector
from torch.utils.data import TensorDataset
from trial import Trial

import fedepo


def main(trial: Trial) -> None:
    case, learner, first_round = trial.inputs.case, Learner(trial.inputs), trial.first_round
    options = dict(trial.options)
    variant = options.pop("variant", None)
    if variant == "no-socket":
        import_module("fedepo.engine.distributed.backend").HAS_SOCKETS = False
    if variant == "groups":  # FedAvg weighs them by size, so the model is the same
        rng = np.random.default_rng(0)
        options["groups"] = list(rng.integers(8, size=(case.clients, case.rows)))

    class StampedFedAvg(fedepo.FedAvg):
        """The history counts from the start of round 1, so it cannot give the start-up time."""

        def step(self, state: fedepo.State, clients: fedepo.Federation) -> fedepo.State:
            state = super().step(state, clients)
            if clients.round == 1:
                first_round.write_text(repr(time.monotonic()))
            return state

    result = fedepo.train(
        learner.model,
        {str(client): TensorDataset(*rows) for client, rows in enumerate(learner.clients)},
        loss=cross_entropy,
        algorithm=StampedFedAvg(STEP_SIZE, local_steps=case.local_steps),
        rounds=trial.rounds,
        batch_size=case.batch_size,
        seed=0,
        evaluate_every=trial.rounds,  # the peers do not evaluate either
        **options,
    )
    w = parameters_to_vector(result.model.parameters())
    trial.finish(w.detach().numpy(), result.history["seconds"])


if __name__ == "__main__":
    main(Trial.from_argument())
