"""The Synthetic(α, β) generator of Li et al., 2020 (FedProx, arXiv:1812.06127)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import PositiveInt

from fedepo.config import NonNegative, at_most
from fedepo.data.base import Numbers, Pool, Source
from fedepo.data.limits import LIMITS, room_for, within
from fedepo.errors import InputError
from fedepo.memory import require_memory

_MOST_COEFFICIENTS = 10**11


@dataclass(frozen=True)
class Synthetic(Source):
    """Li et al.'s Synthetic(α, β): each client has its own inputs and its own true model.

        u ~ N(0, α²)     W, b ~ N(u, 1)                           y = argmax(Wx + b)
        B ~ N(0, β²)     v ~ N(B, 1)     x ~ N(v, diag(j^−1.2))

    α and β are standard deviations, as in the code behind the published files.
    """

    name = "synthetic"

    alpha: NonNegative = 1.0
    beta: NonNegative = 1.0
    clients: Annotated[PositiveInt, at_most(LIMITS["clients"])] = 30
    features: Annotated[PositiveInt, at_most(LIMITS["columns"])] = 60
    classes: Annotated[PositiveInt, at_most(LIMITS["classes"])] = 10
    #: Rows per client. By default 50 + LogNormal(4, 2).
    rows: Annotated[PositiveInt, at_most(LIMITS["rows"])] | None = None
    #: One true model and v = 0 for all the clients.
    iid: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.classes < 2:
            raise InputError("classes should be 2 or more, but is 1.")
        if (
            not self.iid
            and (drawn := self.clients * self.features * self.classes) > _MOST_COEFFICIENTS
        ):
            raise InputError(
                f"clients × features × classes is {drawn:,}, but the limit is "
                f"{_MOST_COEFFICIENTS:,}. Lower one of them."
            )

    def read(self, rng: np.random.Generator) -> Pool:
        drawn = rng.lognormal(4, 2, self.clients).astype(np.int64) + 50
        total = int(drawn.sum()) if self.rows is None else self.rows * self.clients
        way_out = "Lower data.clients or data.rows."
        within("rows", total, 'data.source "synthetic"', way_out)
        room_for(total * self.features, "float64", 'data.source "synthetic"', way_out)
        sizes = drawn if self.rows is None else np.full(self.clients, self.rows)
        # For each class: a client's scores, two true models, and every client's count of it.
        by_class = 8 * (int(sizes.max()) + 2 * self.features + self.clients)
        require_memory(by_class * self.classes, "data.classes", "Lower it, or the other sizes.")
        x = rng.standard_normal((total, self.features))
        x *= np.arange(1, self.features + 1) ** -0.6
        y = []
        model = rng.standard_normal((self.features + 1, self.classes))  # W, with b as its last row
        for own in np.split(x, np.cumsum(sizes)[:-1]):
            if not self.iid:
                model = rng.normal(rng.normal(0, self.alpha), 1, model.shape)
                own += rng.normal(rng.normal(0, self.beta), 1, self.features)
            y.append(np.argmax(own @ model[:-1] + model[-1], axis=1))
        return Pool(
            Numbers(x),
            np.concatenate(y),
            [str(label) for label in range(self.classes)],
            owners=np.repeat(np.arange(self.clients), sizes),
            clients=[f"client-{client}" for client in range(self.clients)],
        )
