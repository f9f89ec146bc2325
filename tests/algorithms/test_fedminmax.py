import numpy as np
import pytest
from pytest import approx
from torch import nn

import fedepo
from fedepo import AFL, FedMinMax
from tests.algorithms.by_hand import Stage
from tests.engine.test_grouped import DEALS, GROUP, dealt, on_pooled_groups, train
from tests.objectives.neural.oracle import seeded


def test_two_rounds_by_hand():
    stage = Stage(FedMinMax(0.5, 0.1), sizes=[3, 1])
    first, second = stage.step(), stage.step()
    assert first.w == approx([0.75, 0.5])  # λ₀ = (0.75, 0.25)
    assert first.dual == approx([0.45, 0.55])  # Π(0.95, 1.05)
    assert second.w == approx([0.7875, 0.925])  # the mean of the first and (0.825, 1.35)
    assert second.dual == approx([0.175, 0.825])  # J = (0.90625, 6.40625)


class AFLFromShares(AFL):
    def init(self, w, clients):
        shares = np.unique(GROUP, return_counts=True)[1] / len(GROUP)
        return super().init(w, clients)._replace(dual=shares)


@pytest.mark.parametrize("deal", DEALS)
def test_it_is_afl_on_the_pooled_groups_however_the_rows_are_dealt(deal):
    own = train(deal, algorithm=FedMinMax(0.3, 0.2), rounds=20)
    pooled = on_pooled_groups(algorithm=AFLFromShares(0.3, 0.2), rounds=20)
    assert own.w == approx(pooled.w, abs=1e-12)
    assert own.dual == approx(pooled.dual, abs=1e-12)


@pytest.mark.parametrize("fair_to", ["groups", "clients"])
def test_a_comparison_includes_it_unasked_only_where_groups_are_optimised(fair_to):
    clients, groups = dealt(DEALS["at random"])
    problem = fedepo.Problem.from_torch(
        seeded(nn.Linear(3, 1)), clients, "bce-with-logits", groups=groups, fair_to=fair_to
    )
    overrides = {"rounds": 1, "compare.grid_size": 0, "engine.backend": "local"}
    results = fedepo.compare(problem, seeds=1, overrides=overrides).results
    assert ("fedminmax" in results.index) == (fair_to == "groups")
