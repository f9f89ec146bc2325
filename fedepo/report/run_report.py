"""The report of one run, from the files in its folder."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from fedepo.engine.diagnoses.base import Diagnosis, without
from fedepo.engine.diagnoses.checks import failure
from fedepo.engine.history import History
from fedepo.engine.records import ClientResult
from fedepo.report.generalization import Generalization
from fedepo.report.group_tables import counts_table, rates_table
from fedepo.report.measures import LOSS, metrics_in, undefined
from fedepo.report.page import Plot, data_name, data_notes, label_plot, setting_words, write_page
from fedepo.report.run_tables import client_tables, fairness_tables
from fedepo.report.wording import count, number, rough, sentence_case
from fedepo.runs.formats import SCENARIO, SUMMARY, read_versioned, stored_client, unit_in, units_in
from fedepo.runs.outputs import read_history, telling_bound
from fedepo.runs.toml import read_toml
from fedepo.splits import TEST


class _Objective(NamedTuple):
    """What the run minimised."""

    #: What the history's `worst_weighted_loss` is.
    tracked: str
    #: Whether that is the largest of the clients' own weighted losses.
    own: bool
    #: If set, the objective and its bound are the mean of this share, and not what is tracked.
    worst_share: float | None
    #: False for a fixed mean of the losses, on which the dual has no bearing.
    has_dual: bool = True

    @classmethod
    def of(cls, scenario: Mapping[str, Any], chosen: Mapping[str, Any] | None) -> "_Objective":
        share = (chosen or {}).get("worst_share") or scenario["algorithm"].get("worst_share")
        shrinkage = (chosen or scenario).get("shrinkage", 0)
        if chosen and shrinkage is None:
            scaled = ", times the largest preference" * ("preference" in scenario)
            return cls(
                f"training objective ({chosen['objective']}){scaled}", False, share, has_dual=False
            )
        worst = _worst_loss(scenario, weighted="preference" in scenario)
        return cls(worst + " after shrinkage" * bool(shrinkage), not shrinkage, share)

    @property
    def name(self) -> str:
        if self.worst_share is None:
            return f"the {self.tracked}"
        return f"the mean of the worst {100 * self.worst_share:g} %" + " after shrinkage" * (
            self.tracked.endswith("shrinkage")
        )


def write_run_report(folder: Path, figures: bool = True, formats: Sequence[str] = ()) -> Path:
    """Without `figures`, Matplotlib is not loaded and this takes a moment."""
    summary, scenario = read_versioned(folder / SUMMARY), read_toml(folder / SCENARIO)
    unit, groups = unit_in(summary), summary["groups"] or ()
    records = {
        kind: [stored_client(each) for each in summary[f"{kind}s"]] for kind in units_in(summary)
    }
    worst_first = {
        kind: sorted(own, key=lambda each: -each.preference * (each.train_loss or 0))
        for kind, own in records.items()
    }
    name, metrics = Path(summary["algorithm"]).name, metrics_in(summary)
    diagnoses = [Diagnosis(**each) for each in summary["diagnoses"]]
    told, message = summary["generalization"], without(diagnoses, summary["message"])
    preference = {each.name: each.preference for each in records[unit] if each.train_size}
    choice = told and Generalization(told, preference, unit)
    objective = _Objective.of(scenario, choice.chosen if choice else None)
    headline = _headline(
        name, summary, scenario, objective, worst_first[unit][0], failure(diagnoses)
    )
    account = []
    if choice:
        message = message.replace(f" {told['choice']} {told['verdict']}", "")
        account = choice.account(summary["rounds"])
        account += [told["verdict"]] * (headline != told["verdict"])
    tables, fairness, remarks, plots = [], [], [message], []
    for kind, own in worst_first.items():
        weight = "Dual weight" if kind == unit else "Weight on its rows"
        tables += client_tables(
            own, metrics, kind, bool(groups), weight if objective.has_dual else None
        )
        if kind == "group":
            tables += rates_table(own, summary["data"].get("classes"))
        remarks += undefined(metrics, [records[kind]], kind)
    # Beside the unit that was optimised, a lone client or group has no spread to show.
    spread = {kind: own for kind, own in records.items() if kind == unit or len(own) > 1}
    for kind, own in spread.items():
        fairness += fairness_tables(own, metrics, kind, bool(groups))
    if figures:
        plots = _plots(summary, spread, list(preference), read_history(folder), objective, choice)
    return write_page(
        folder,
        "run.html",
        plots,
        formats,
        title=f"{name} on {data_name(scenario)}",
        setting=[
            *setting_words(scenario, len(records["client"]), len(groups)),
            f"seed {scenario['seed']}",
        ],
        headline=headline,
        diagnoses=diagnoses,
        warning=None if choice else _disagreement(summary, worst_first[unit]),
        against_pooled=choice and choice.clients(),
        account=account,
        candidates=choice and choice.candidates(),
        remarks=[*remarks, *data_notes(summary["data"])],
        clients=tables,
        counts=counts_table(summary["cells"]) if len(spread) > 1 else None,
        fairness=fairness,
        figures_left_out=not figures,
        scenario=tomli_w.dumps(scenario),
        versions=summary["versions"],
    )


def _worst_loss(scenario: Mapping[str, Any], weighted: bool) -> str:
    whose = f"-{unit_in(scenario)}" * ("fair_to" in scenario)
    return f"worst{whose} {'weighted ' * weighted}training loss"


def _headline(
    name: str,
    summary: Mapping[str, Any],
    scenario: Mapping[str, Any],
    objective: _Objective,
    worst: ClientResult,
    failed: str | None,
) -> str:
    rounds, loss = count(summary["rounds"], "round"), summary["worst_weighted_loss"]
    if summary["status"] == "diverged":
        return f"{name} diverged after {rounds}."
    interrupted = summary["status"] == "interrupted"
    opening = f"Interrupted after {rounds}" if interrupted else f"After {rounds}"
    if failed:
        return f"{opening}, {failed}."
    if told := summary["generalization"]:
        return f"{opening} of the final fit." if interrupted else str(told["verdict"])
    if scenario.get("generalize"):
        return "Interrupted before generalize had chosen, so the model is still the initial one."
    if loss is None:
        return f"{opening}, before the model was evaluated."
    bound, gap = summary["lower_bound"], summary["gap"]
    value = loss if objective.worst_share is None else None if gap is None else bound + gap
    telling = telling_bound(bound, value) is not None
    certified = f", within {rough(gap)} of the optimum" * telling
    if worst.train_loss is None:
        return f"{opening}, the {objective.tracked} is {number(loss)}."
    weighted = any(client["preference"] != 1 for client in summary[summary["fair_to"]])
    own = (
        f"{opening}, the {_worst_loss(scenario, weighted)} is "
        f"{number(worst.preference * worst.train_loss)} (“{worst.name}”)"
    )
    if objective.own and objective.worst_share is None:
        return f"{own}{certified}."
    if value is None:
        return f"{own}. The objective is {objective.name}."
    return f"{own}. The objective, {objective.name}, is {number(value)}{certified}."


def _disagreement(summary: Mapping[str, Any], worst_first: Sequence[ClientResult]) -> str | None:
    trained = worst_first[0]
    for measure in (*metrics_in(summary), LOSS):
        if (own := measure.of(trained, TEST)) is None:
            continue
        tested = measure.worst_first(worst_first, TEST)[0]
        if (value := measure.of(tested, TEST)) == own:
            return None
        end = "lowest" if measure.higher_is_better else "highest"
        return (
            f"The training and test rankings disagree. On test data “{tested.name}” has the {end} "
            f"{measure.name}, {measure.spoken(value)}, against {measure.spoken(own)} for "
            f"“{trained.name}”, the worst off in training."
        )
    return None


def _plots(
    summary: Mapping[str, Any],
    spread: Mapping[str, Sequence[ClientResult]],
    names: Sequence[str],
    history: History,
    objective: _Objective,
    choice: Generalization | None,
) -> list[Plot]:
    """`names` are those of the duals."""
    from fedepo.report import curves, distributions

    unit = unit_in(summary)
    bound = telling_bound(summary["lower_bound"], summary["worst_weighted_loss"])
    plots = choice.plots() if choice else []
    if len((curve := curves.mean_curve([history])).rounds):
        if objective.worst_share or (bound is not None and curve.losses.max() <= bound):
            bound = None
        caption = f"The {objective.tracked}, in the rounds that evaluated it exactly."
        if choice:
            caption += " This is the final fit alone, on the rows that it trained on."
        if objective.worst_share:
            caption += f" The run minimises {objective.name}, so this curve may rise."
        if bound is not None:
            caption += " The gap is measured from the lower bound that the run proved."
        title = sentence_case(objective.tracked.partition(", ")[0])
        plots.append(
            Plot(
                "worst-loss",
                "Progress",
                caption,
                lambda: curves.progress({"": curve}, title, bound, None),
            )
        )
    for kind, own in spread.items():
        if measures := [each for each in (*metrics_in(summary), LOSS) if each.splits(own)]:
            caption = f"What the returned model does for each {kind}."
            draw = partial(distributions.one_model, own, measures, kind)
            plots.append(Plot(f"{kind}-spread", f"Spread over {kind}s", caption, draw))
    if history.duals and objective.has_dual:
        caption = "The dual variable or, for a rule that has none, the weights of each round."
        if not objective.own:
            caption += (
                f" Each weight is on a {unit}'s objective, which mixes in the others' losses."
            )
        traces = {f"Weight of each {unit}": history.duals}
        plots.append(Plot("duals", "Dual weights", caption, lambda: curves.duals(traces, names)))
    return plots + label_plot([each["name"] for each in summary["clients"]], summary["data"])
