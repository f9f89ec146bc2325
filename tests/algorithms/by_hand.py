"""Problems small enough to work out on paper, and a way to run rounds with chosen clients."""

import numpy as np

import fedepo
from fedepo.engine.federation import Channel, Round
from fedepo.engine.job import Plan, make_job
from fedepo.engine.server import initial_snapshot
from fedepo.objectives.functions import FunctionWorker


def bowls(*anchors, offset=0.0):
    """J_k = ½‖w − a_k‖² + offset. A step of size μ covers the share μ of the way to a_k."""

    def bowl(anchor):
        return lambda w: ((w - anchor) @ (w - anchor) / 2 + offset, w - anchor)

    return [bowl(np.array(anchor, dtype=float)) for anchor in anchors]


#: At the origin: J = (2, 8), g₀ = (−2, 0) and g₁ = (0, −4).
PAIR = bowls((2, 0), (0, 4))
FIVE = bowls((2, 0), (0, 4), (-1, -1), (3, 1), (-2, 1))


def solve(algorithm, objectives=PAIR, rounds=1, w0=(0.0, 0.0), **options):
    return fedepo.minimize(
        objectives, w0, algorithm=algorithm, rounds=rounds, backend="local", **options
    )


#: The names of the rules whose clients keep a state.
STATEFUL = {"scaffold", "ditto"}


class Stage:
    """Functions with numbers of rows, whose rounds a test runs one at a time."""

    def __init__(
        self, algorithm, objectives=PAIR, w0=(0.0, 0.0), sizes=None, preference=None, **plan
    ):
        problem = fedepo.Problem.from_functions(
            dict(enumerate(objectives)), w0, preference=preference
        )
        clients = problem.clients
        if sizes is not None:
            clients.sizes = np.array(sizes)
        job = make_job(problem, algorithm, Plan(**plan))
        self.algorithm, self.channel = algorithm, Channel(job, FunctionWorker(clients))
        start = initial_snapshot(job)
        self.channel.load_states(0, start.client_states)
        self.state, self.round = start.state, 0

    def step(self, present=None):
        """The answer after one more round: with these clients, or those that the plan draws."""
        self.round += 1
        present = None if present is None else np.array(present)
        self.clients = Round(self.channel, self.round, present)
        self.state = self.algorithm.step(self.state, self.clients)
        return self.algorithm.answer(self.state)
