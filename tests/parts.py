"""Several parts in this process, in place of actors that take seconds to start."""

from contextlib import nullcontext

import numpy as np
from ray import cloudpickle

from fedepo.objectives.parts import Hosts, Part, Parts, Recipe


def sent(value):
    return cloudpickle.loads(cloudpickle.dumps(value))


class Apart(Hosts, Parts):
    """Client k is in part k mod `count`."""

    def __init__(self, count, monkeypatch):
        self.count = count
        monkeypatch.setattr("fedepo.runs.build.open_hosts", lambda _: nullcontext(self))

    def load(self, build, sources, outline):
        Parts.__init__(self, sources)
        self.recipe, names = Recipe(self.here.sources, []), list(sources)
        self.members = [np.arange(k, len(names), self.count) for k in range(self.count)]
        self.parts = [
            Part(self.recipe.of(names[k :: self.count]).sources) for k in range(self.count)
        ]
        return build(self)

    def ask(self, function, *arguments):
        answers = [sent(function(part, *sent(arguments))) for part in self.parts]
        self.recipe.steps.append((function, arguments))
        return answers

    def assert_holds(self, problem, central):
        """Each part has just what its actor would have been sent of the `central` problem."""
        clients, whole = problem.clients, central.clients
        assert clients.names == whole.names
        assert clients.splits == whole.splits
        assert problem.notes == central.notes
        assert problem.description == central.description
        assert np.array_equal(problem.w0, central.w0)
        assert np.array_equal(clients.fold_sizes(0), whole.fold_sizes(0))
        assert clients.linear_form(1000) == whole.linear_form(1000)
        assert clients.rates == whole.rates
        if whole.groups:
            assert clients.groups.all_names == whole.groups.all_names
            assert np.array_equal(clients.groups.cells.toarray(), whole.groups.cells.toarray())
            for split in whole.splits:
                sizes = clients.groups.split_sizes(split), whole.groups.split_sizes(split)
                assert np.array_equal(*sizes)
        for part, members in zip(self.parts, self.members, strict=True):
            held, expected = clients.subset(members).holding(part), whole.subset(members)
            for split, rows in expected.data.items():
                assert np.array_equal(held.data[split].offsets, rows.offsets)
                if rows.offsets[-1]:
                    everything = slice(0, rows.offsets[-1])
                    found, wanted = held.data[split].take(everything), rows.take(everything)
                    for one, other in zip(found.tensors, wanted.tensors, strict=True):
                        np.testing.assert_allclose(one, other, rtol=1e-12, atol=1e-12)
            if whole.groups:
                assert np.array_equal(held.groups.spared, expected.groups.spared)
                for split, ids in expected.groups.ids.items():
                    assert np.array_equal(held.groups.ids[split], ids)
