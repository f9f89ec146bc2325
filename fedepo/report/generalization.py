"""The part of a run's report that says whether `generalize` was worth it, and what it chose."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fedepo.report.page import Plot
from fedepo.report.table import Cell, Line, Table
from fedepo.report.wording import MISSING, count, number, sentence_case, size, whole

Record = Mapping[str, Any]

_ONE_BY_CHANCE = 20


@dataclass(frozen=True)
class Generalization:
    #: The "generalization" of `summary.json`.
    told: Record
    #: By name, for every client of the run, or every group if those are the `unit`.
    preference: Mapping[str, float]
    unit: str

    @cached_property
    def chosen(self) -> Record:
        return next(each for each in self.told["candidates"] if each["chosen"])

    @cached_property
    def pooled(self) -> Record:
        return next(each for each in self.told["candidates"] if each["baseline"])

    def plots(self) -> list[Plot]:
        return [*self._by_client(), *self._trade_off()] if self.told["against_pooled"] else []

    def clients(self) -> Table | None:
        """None if no row was held out."""
        if not (found := self.told["against_pooled"]):
            return None
        headings = [self.unit.title(), "Rows", "Pooled model"]
        if self._model:
            headings += [sentence_case(self._model), "Change"]
        lines = []
        for client in self._worst_first:
            fair, pooled, margin = client["fair"], client["pooled"], client["difference_ci95"]
            texts = [whole(client["rows"]), number(pooled, client["pooled_ci95"])]
            if self._model:
                change = None if None in (fair, pooled) else fair - pooled
                texts += [number(fair, client["fair_ci95"]), _signed(change, margin)]
            lines.append(Line(client["name"], [Cell(text) for text in texts]))
        caption = "Mean losses ± 95 % intervals, without the L2 term. Worst first."
        if self._model:
            caption += " A change below zero is a gain."
        if any(client["pooled_ci95"] is None for client in found["clients"]):
            caption += " Where there is no interval, the noise is not known."
        if any(None in (client["fair"], client["pooled"]) for client in found["clients"]):
            caption += f" {MISSING} is a loss that is not finite."
        if absent := len(self.preference) - len(lines):
            caption += f" Left out, for want of {found['rows']}: {count(absent, self.unit)}."
        return Table(f"Each {self.unit}'s loss on the {found['rows']}", headings, lines, caption)

    def account(self, rounds: int) -> list[str]:
        """What was chosen and why, and what that cost beside the final fit's `rounds`."""
        cost = self.told["cost"]
        if not cost["rounds"]:
            return [self.told["choice"]]
        return [
            self.told["choice"],
            f"Choosing took {count(cost['rounds'], 'round')}, "
            f"{count(cost['gradient_steps'], 'client gradient')} and {size(cost['bytes'])} of "
            f"traffic. The final fit took {count(rounds, 'more round')}.",
        ]

    def candidates(self) -> Table | None:
        """None if no row was held out."""
        if not self.told["against_pooled"]:
            return None
        records = sorted(self.told["candidates"], key=_score)
        stopped = any(each["round"] is not None for each in records)
        lines = []
        for each in records:
            marks = ["chosen"] * each["chosen"] + ["the pooled model"] * each["baseline"]
            name = f"{each['objective']} ({', '.join(marks)})" if marks else each["objective"]
            score = "diverged" if each["score"] is None else number(each["score"])
            texts = [f"{each['l2']:g}", score, number(each["worst_loss"])]
            texts += [number(each["overall_loss"]), *[whole(each["round"])] * stopped]
            lines.append(Line(name, [Cell(text, each["chosen"]) for text in texts]))
        headings = ["Objective", "l2", "Score", f"{sentence_case(self._worst)} loss"]
        return Table(
            f"The {count(len(lines), 'candidate')}",
            [*headings, "Loss of all rows", *["Best round"] * stopped],
            lines,
            "On the held-out rows, lowest score first. The lowest need not be the choice: a small "
            "lead is taken for noise.",
        )

    @property
    def _model(self) -> str | None:
        """What to call the chosen model, unless it is the pooled one."""
        if self.chosen is self.pooled:
            return None
        is_fair = self.chosen["objective"] != self.pooled["objective"]
        return "fair model" if is_fair else "chosen model"

    @property
    def _worst(self) -> str:
        weighted = " weighted" * any(each != 1 for each in self.preference.values())
        return ("worst tenth's" if len(self.preference) > 10 else f"worst {self.unit}'s") + weighted

    @cached_property
    def _worst_first(self) -> Sequence[Record]:
        def weighted(client: Record) -> float:
            loss = math.inf if client["fair"] is None else client["fair"]
            return self.preference[client["name"]] * loss

        return sorted(self.told["against_pooled"]["clients"], key=weighted, reverse=True)

    def _by_client(self) -> list[Plot]:
        from fedepo.report.contrasts import by_client

        rows, clients = self.told["against_pooled"]["rows"], self._worst_first
        caption = f"Worst first under the {self._model or 'pooled model, which was chosen'}."
        if any(client["pooled_ci95"] is not None for client in clients):
            caption += " Lines are 95 % intervals; a very wide one may run off the frame."
            if self._model:
                caption += " Both models meet the same rows, so a change has its own interval."
            if self._model and len(clients) >= _ONE_BY_CHANCE:
                caption += f" One {self.unit} in twenty would show a clear change by chance."
        if rows != "test rows":
            caption += " These rows were scored by fits that left them out."
        title = f"Loss on the {rows}"
        return [
            Plot(
                "against-pooled",
                "Was it worth it?",
                caption,
                lambda: by_client(clients, self._model, title, self.unit),
            )
        ]

    def _trade_off(self) -> list[Plot]:
        from fedepo.report.contrasts import Point, trade_off

        def rise(each: Record, key: str) -> float:
            return float(100 * (each[key] - self.pooled[key]) / abs(self.pooled[key]))

        best: dict[str, Record] = {}
        for each in sorted(self.told["candidates"], key=_score):
            best.setdefault(each["objective"], each)
        shown = [self.pooled, *best.values(), self.chosen]
        shown = [x for k, x in enumerate(shown) if x not in shown[:k] and x["score"] is not None]
        if len(shown) < 2 or not (self.pooled["worst_loss"] and self.pooled["overall_loss"]):
            return []
        # Pooled and equal weights have no finite shrinkage, and the maximum has no share.
        shown.sort(
            key=lambda each: (
                each["objective"] != self.pooled["objective"],
                -(math.inf if each["shrinkage"] is None else each["shrinkage"]),
                -(each["worst_share"] or 0),
            )
        )
        points = [
            Point(
                f"{each['objective']}, l2 = {each['l2']:g}",
                rise(each, "overall_loss"),
                -rise(each, "worst_loss"),
                each["chosen"],
                joined=each["shrinkage"] is not None or each is self.pooled,
            )
            for each in shown
        ]
        caption = (
            "Each objective at its best-scoring l2, against the pooled model at the origin. The "
            "line runs from there to the boldest objective. Up and to the left is better, and "
            "points may coincide. These rows also made the choice, which flatters the gains."
        )
        if lost := [name for name, each in best.items() if each["score"] is None]:
            caption += f" Diverged, and left out: {'; '.join(lost)}."
        title = "From pooled to min-max"
        return [Plot("trade-off", title, caption, lambda: trade_off(points, self._worst))]


def _score(candidate: Record) -> float:
    return math.inf if candidate["score"] is None else float(candidate["score"])


def _signed(change: float | None, margin: float | None) -> str:
    """To the margin's precision, so that a change within the noise looks small."""
    if change is None or not margin or not 1e-4 <= margin < 1e5:
        return "+" * (change is not None and change > 0) + number(change, margin, digits=3)
    places = max(0, 1 - math.floor(math.log10(margin)))
    return f"{change:+,.{places}f} ± {margin:,.{places}f}"
