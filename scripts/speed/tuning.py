"""Certifies each race's optimum, tunes the peers' rules on it, and writes tuned.json.

A setting is better if it reaches the gap in fewer rounds, or else if it comes closer within the
rounds that the cap allows the peer. Successive halving on a coarse grid picks a start. The search
then moves along finer ladders until no neighbour is better, so it does not end on the grid's edge.
"""

import argparse
import json
import math
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cases import GAP, RACES
from learner import Learner
from preparation import optimum, prepare
from rules import AFL, Rule, Subgradient
from trial import TUNED, Inputs

#: About the rounds that each peer's fastest set-up runs in 60 s, on two cores of an AMD EPYC.
ROUNDS = {"fashion-3": {"flower": 2000, "pfl": 4000}, "fashion-100": {"flower": 110, "pfl": 1100}}
#: A setting is one whole number for each of a rule's fields; see `_values`.
_GRIDS = {AFL: ((-3, -1), (-4, -2, 0), (0, 2, 4)), Subgradient: ((-7, -6, -5, -4),)}
_FIRST_HALVING = 100

Setting = tuple[int, ...]


class Search:
    """Runs of one rule on one race, which go on from where they were left."""

    def __init__(self, inputs: Inputs, kind: type[Rule], optimum: float) -> None:
        self._learner, self._kind, self._optimum = Learner(inputs), kind, optimum
        self._rules: dict[Setting, Rule] = {}
        #: By setting, the relative gap of the model that was sent out in each round.
        self.gaps: dict[Setting, list[float]] = {}

    def best(self, rounds: int) -> dict[str, Any]:
        alive, budget = list(product(*_GRIDS[self._kind])), _FIRST_HALVING
        while budget < rounds:
            alive = self._ranked(alive, budget)[: math.ceil(len(alive) / 2)]
            budget *= 2
        best, previous = self._ranked(alive, rounds)[0], None
        while best != previous:
            best, previous = self._ranked([best, *_neighbours(best)], rounds)[0], best
        needed, gap = self._score(best, rounds)
        return {"settings": _values(best), "rounds": min(needed, rounds), "gap": round(gap, 5)}

    def _ranked(self, settings: Sequence[Setting], rounds: int) -> list[Setting]:
        """The best first. None runs beyond the round in which one of them reaches the gap."""
        for each in set(settings) - set(self._rules):
            w0, count = self._learner.w.numpy(), len(self._learner.clients)
            self._rules[each], self.gaps[each] = self._kind(w0, count, **_values(each)), []
        for number in range(1, rounds + 1):
            if behind := [each for each in settings if len(self.gaps[each]) < number]:
                self._round(behind)
            if any(self.gaps[each][number - 1] <= GAP for each in settings):
                break
        return sorted(settings, key=lambda each: self._score(each, number))

    def _score(self, setting: Setting, rounds: int) -> tuple[float, float]:
        gaps = self.gaps[setting][:rounds]
        reached = ((number, gap) for number, gap in enumerate(gaps, 1) if gap <= GAP)
        return next(reached, (math.inf, min(gaps)))

    def _round(self, settings: Sequence[Setting]) -> None:
        """One round of each. Their models share the matrix products."""
        rules, classes = [self._rules[each] for each in settings], self._learner.case.classes
        models = torch.from_numpy(np.stack([rule.w for rule in rules])).float()
        weight, bias = models[:, :-classes].reshape(-1, 784), models[:, -classes:].reshape(-1, 1)
        by_client, residuals = [], []
        for x, y in self._learner.clients:
            logs = torch.addmm(bias, weight, x.T).view(len(rules), classes, -1).log_softmax(1)
            rows = torch.arange(len(y))
            by_client.append(-logs[:, y, rows].mean(1))
            residual = logs.clamp_(min=-40).exp_()  # or subnormal numbers slow the products
            residual[:, y, rows] -= 1
            residuals.append(residual)
        losses = torch.stack(by_client, 1).numpy()
        shares = np.stack([rule.weights(own) for rule, own in zip(rules, losses, strict=True)])
        gradients = torch.zeros(len(rules), classes, 785)
        for (x, y), residual, share in zip(self._learner.clients, residuals, shares.T, strict=True):
            used = share.nonzero()[0]
            scaled = residual[used] * torch.from_numpy(share[used] / len(y)).float().view(-1, 1, 1)
            gradients[used] += torch.cat([scaled @ x, scaled.sum(2, keepdim=True)], 2)
        flat = torch.cat([gradients[..., :-1].flatten(1), gradients[..., -1]], 1).numpy()
        for setting, rule, own, gradient in zip(settings, rules, losses, flat, strict=True):
            self.gaps[setting].append(float(rule.penalised(own).max()) / self._optimum - 1)
            rule.step(own, gradient)


def _values(setting: Setting) -> dict[str, float]:
    """The rungs of three ladders that have no end. Momentum 0.9 is rung 0, and 0.99 is rung 4."""
    values = {"step_size": 0.1 * 2 ** (setting[0] / 2)}
    if len(setting) > 1:
        # The stable dual step shrinks with 1 − momentum. Tied to it, a move can follow that ridge.
        friction = min(1.0, 0.1 * 10 ** (-setting[2] / 4))
        values |= {"dual_step_size": 0.4 * friction * 2.0 ** setting[1], "momentum": 1 - friction}
    return {name: float(f"{value:.3g}") for name, value in values.items()}


def _neighbours(setting: Setting) -> Iterator[Setting]:
    for axis, move in product(range(len(setting)), (-1, 1)):
        yield (*setting[:axis], setting[axis] + move, *setting[axis + 1 :])


def tune(inputs: Inputs) -> dict[str, Any]:
    prepare({inputs: 0})
    name, found = inputs.case.name, {"digest": inputs.digest(), "optimum": optimum(inputs)}
    searches = [Search(inputs, kind, found["optimum"]) for kind in (AFL, Subgradient)]
    for peer, rounds in ROUNDS[name].items():
        afl = searches[0].best(rounds)
        subgradient = searches[1].best(afl["rounds"])  # after that it has lost
        found[peer] = {"AFL": afl, "Subgradient": subgradient}
        effort = f"{len(searches[0].gaps)} settings of AFL, {time.process_time():.0f} CPU seconds"
        print(f"{name}, {peer}: {found[peer]}; so far {effort}", flush=True)
        if subgradient["rounds"] < afl["rounds"] or subgradient["gap"] < afl["gap"]:
            sys.exit("The subgradient method is the better here, but the peers only run AFL.")
    return found


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory(prefix="speed-") as scratch:
        tuned = {case.name: tune(Inputs(case, Path(scratch))) for case in RACES}
    TUNED.write_text(json.dumps(tuned, indent=1) + "\n")
