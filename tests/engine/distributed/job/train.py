"""A user's program, to be submitted with its folder. Its argument is the folder of the data."""

import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import fedepo

folder = Path(sys.argv[1])


def load(name):
    import sites  # nothing but the job's working directory can bring this to a worker

    return sites.read(folder, name)


@dataclass(frozen=True)
class Pausing(fedepo.EPOAL):
    """Waits in round 5 until the test has done its harm."""

    def step(self, state, clients):
        while clients.round == 5 and not (folder / "go on").exists():
            (folder / "paused").touch()
            time.sleep(0.02)
        return super().step(state, clients)


if __name__ == "__main__":
    from torch import nn

    model = nn.Linear(3, 1, bias=False).double()
    nn.init.zeros_(model.weight)
    clients = {name: partial(load, name) for name in ("north", "south")}
    result = fedepo.train(
        model, clients, "mse", algorithm=Pausing(0.05, 0.1), rounds=10, actors=1, out=folder / "run"
    )
    print(result.message)
