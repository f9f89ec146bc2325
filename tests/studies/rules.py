"""Users' algorithms whose results can be worked out by hand, and a problem to run them on."""

from dataclasses import dataclass

import numpy as np

import fedepo

#: One client at distance D from w₀, with J = √(1 + D²) − 1 and a gradient of length D / √(1 + D²).
ANCHOR = """
rounds = 4
dtype = "float64"
[data]
source = "convex-anchors"
clients = 1
dimension = 3
[engine]
backend = "local"
"""


@dataclass(frozen=True)
class Shrink(fedepo.Algorithm):
    """Covers `share` of the distance to the anchor in each round."""

    search_space = {"share": (0.125, 2.0)}

    share: float = 0.5

    def step(self, state, clients):
        root = clients.losses(state.w)[0] + 1
        offset = root * clients.weighted_gradient(np.ones(1))
        return state._replace(w=state.w - self.share * offset)


class Crash(fedepo.Algorithm):
    def step(self, state, clients):
        raise ZeroDivisionError("my own bug")


class Explode(fedepo.Algorithm):
    def step(self, state, clients):
        return state._replace(w=state.w * np.inf)


class Refuse(Crash):
    def check(self, setting):
        raise fedepo.InputError("needs nine clients.")


def write(folder, text, name="study.toml"):
    (folder / name).write_text(text)
    return folder / name
