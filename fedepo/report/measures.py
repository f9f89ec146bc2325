"""The loss and the metrics, as a report names, orders and prints them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fedepo.engine.records import ClientResult
from fedepo.metrics import builtin
from fedepo.metrics.base import LOSS as LOSS_NAME
from fedepo.metrics.counted import RATES
from fedepo.metrics.fairness import ALWAYS, LEVELS, SPREADS, summary_key
from fedepo.report.wording import count, number, percent, rough, series, share
from fedepo.runs.formats import directions_in
from fedepo.splits import SPLITS
from fedepo.studies.leaderboard import column_name

WORST, WORST_TENTH, MEAN = LEVELS
#: Each spread's word and form.
SPREAD_FORMS = dict(
    zip(SPREADS, [("variance", rough), ("Gini", share), ("angle", share)], strict=True)
)


class Measure(NamedTuple):
    name: str
    higher_is_better: bool

    @property
    def in_percent(self) -> bool:
        """No other metric is known to be a share."""
        return self == ACCURACY

    @property
    def unit(self) -> str:
        """What ends a heading."""
        return ", %" * self.in_percent

    @property
    def title(self) -> str:
        """A name that the user gave keeps its case."""
        return self.name.capitalize() if self.name in ALWAYS else self.name

    @property
    def best(self) -> str:
        return "highest" if self.higher_is_better else "lowest"

    def form(self, value: float | None, margin: float | None = None) -> str:
        """For a table."""
        return (percent if self.in_percent else number)(value, margin)

    def spoken(self, value: float | None) -> str:
        """For a sentence."""
        return self.form(value) + " %" * self.in_percent

    def of(self, client: ClientResult, split: str) -> float | None:
        return client.metrics.get(split, {}).get(self.name)

    def key(self, split: str, summary: str, unit: str) -> str:
        """A comparison's column, such as "test_worst_auc"."""
        return column_name(unit, split, summary_key(summary, self.name))

    def splits(self, clients: Sequence[ClientResult]) -> list[str]:
        """Those in which some client has a value."""
        return [s for s in SPLITS if any(self.of(client, s) is not None for client in clients)]

    def worst_first(self, clients: Sequence[ClientResult], split: str) -> list[ClientResult]:
        """The clients that have a value."""
        having = [client for client in clients if self.of(client, split) is not None]
        return sorted(
            having, key=lambda c: self.of(c, split) or 0, reverse=not self.higher_is_better
        )


LOSS, ACCURACY = (Measure(name, ALWAYS[name]) for name in (LOSS_NAME, builtin.ACCURACY.name))


def metrics_in(content: Mapping[str, Any]) -> list[Measure]:
    """Those of a summary or a study, in their order. The loss is not among them."""
    return [Measure(*each) for each in directions_in(content).items()]


def rates_in(groups: Sequence[ClientResult]) -> list[Measure]:
    """The rates of two classes, if these groups have them."""
    rates = (Measure(rate.name, rate.higher_is_better) for rate in RATES)
    return [x for x in rates if any(x.name in own for g in groups for own in g.metrics.values())]


def undefined(
    metrics: Sequence[Measure], runs: Sequence[Sequence[ClientResult]], unit: str
) -> Iterator[str]:
    """Says for whom a metric has no value in some run, although there were rows."""
    for metric in metrics:
        if metric == ACCURACY:  # format 1 lists it for regression too
            continue
        splits: dict[str, list[str]] = {}
        for split, word in SPLITS.items():
            having = [client for clients in runs for client in clients if split in client.metrics]
            lacking = [client.name for client in having if metric.of(client, split) is None]
            if names := [f"“{name}”" for name in dict.fromkeys(lacking)]:
                whose = series(names) if len(names) <= 3 else count(len(names), unit)
                whose = f"any {unit}" if len(lacking) == len(having) else whose
                splits.setdefault(whose, []).append(word)
        if places := [f"on the {series(own)} rows of {whose}" for whose, own in splits.items()]:
            when = "In some runs, " * (len(runs) > 1)
            yield (
                f"{when}{metric.name} is not defined {', nor '.join(places)}. "
                f"Its summaries leave those {unit}s out."
            )
