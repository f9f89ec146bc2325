"""Minimax fairness to groups in federated learning."""

from dataclasses import dataclass
from typing import NamedTuple

from fedepo.algorithms.base import Algorithm, Answer, spread, unbiasing
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.simplex import project
from fedepo.algorithms.stopping import at_rest
from fedepo.arrays import Floats
from fedepo.config import Positive


class FedMinMaxState(NamedTuple):
    w: Floats
    dual: Floats
    mean_w: Floats


@dataclass(frozen=True)
class FedMinMax(Algorithm):
    """Descent-ascent on the weights of groups that span clients (Papadaki et al., 2022).

    Each client takes one step with its rows of group a weighted by λ_a / π_a, where π_a is the
    group's share of all rows. Averaged by the clients' sizes, that is

        w ← w − γ Σ λ_a r_a g_a        λ ← Π(λ + γ_λ r∘J)        λ₀ = π

    It returns the running mean of w. Without groups, each client is one.
    """

    name = "fedminmax"
    search_space = {"step_size": (0.01, 3.0), "dual_step_size": (0.001, 1.0)}

    step_size: Positive = 0.1
    dual_step_size: Positive = 0.05

    def init(self, w: Floats, clients: Federation) -> FedMinMaxState:
        return FedMinMaxState(w, clients.sizes / clients.sizes.sum(), w)

    def step(self, state: FedMinMaxState, clients: Federation) -> FedMinMaxState:
        scale = unbiasing(clients) * clients.preference
        ascent = spread(scale * clients.losses(state.w), clients)
        gradient = clients.weighted_gradient(scale * state.dual[clients.present])
        w = state.w - self.step_size * gradient
        return FedMinMaxState(
            w=w,
            dual=project(state.dual + self.dual_step_size * ascent),
            mean_w=state.mean_w + (w - state.mean_w) / clients.round,
        )

    def answer(self, state: FedMinMaxState) -> Answer:
        return Answer(state.mean_w, state.dual)

    def converged(self, previous: FedMinMaxState, state: FedMinMaxState, setting: Setting) -> bool:
        return at_rest(previous, state, setting, "w", "dual")
