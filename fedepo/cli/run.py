"""`fedepo run`."""

from pathlib import Path

import typer

from fedepo.api.run import run_problem
from fedepo.cli.arguments import Assignments, Out, Resume, ScenarioName, output_folder
from fedepo.cli.clients import show_clients
from fedepo.cli.terminal import err, paragraph, progress_bar, say
from fedepo.engine.diagnoses.base import without
from fedepo.engine.history import History
from fedepo.objectives.problem import Problem
from fedepo.runs.build import open_problem
from fedepo.runs.folder import check_free, has_checkpoints
from fedepo.runs.formats import SCENARIO, SELECTION
from fedepo.runs.loading import find, load, parse_overrides
from fedepo.runs.scenario import RunConfig

_EXIT_STATUS = {"converged": 0, "round-limit": 0, "diverged": 1, "interrupted": 130}
#: What a run's folder has once `generalize` has chosen.
_CHOICE = Path(SELECTION, "choice")


def command(
    scenario: ScenarioName, assignments: Assignments = None, out: Out = None, resume: Resume = False
) -> None:
    """Train one model on a scenario."""
    overrides, file = parse_overrides(assignments or ()), find(scenario)
    if resume and out is None and file.name == SCENARIO and has_checkpoints(file.parent):
        out = file.parent
    folder = output_folder(out, file.stem, resume)
    loaded = load(scenario, overrides, folder if resume else None)
    check_free(folder, resume)
    with open_problem(loaded, folder if resume else None) as problem:
        for note in problem.notes:
            say(f"note: {note}", err)
        status = train(problem, loaded, folder, resume)
    raise typer.Exit(status)


def train(problem: Problem, config: RunConfig, folder: Path, resume: bool) -> int:
    """Run with a progress bar, show the result, and return the exit status."""
    if resume and not (folder / SCENARIO).exists():
        say(f"note: {folder} holds no run to resume, so one starts from round 1.", err)
    stages: list[History] = []
    with progress_bar(config.algorithm.name or type(config.algorithm).__name__) as advance:

        def watch(history: History, rounds: int) -> None:
            if not (stages and stages[-1] is history):
                stages.append(history)
            if problem.generalize and not (folder / _CHOICE).is_dir():
                advance(len(history), rounds, f"choosing, stage {len(stages)}")
            elif history:
                loss = history[-1]["worst_weighted_loss"]
                what = "final fit, objective" if problem.generalize else "worst loss"
                advance(len(history), rounds, f"{what} {loss:.6g}")

        result = run_problem(problem, config, folder, resume, watch)
    message = without(result.diagnoses, result.message)
    if told := result.generalization:
        for key, style in (("verdict", "bold"), ("choice", None)):
            paragraph(told[key], style)
            message = message.replace(told[key], "")
    metrics = [metric.name for metric in problem.clients.metrics]
    show_clients(result.clients, metrics, "client")
    if result.groups:
        show_clients(result.groups, [*metrics, *(x.name for x in problem.clients.rates)], "group")
    paragraph(message.strip())
    for diagnosis in result.diagnoses:
        paragraph(str(diagnosis), "yellow")
    resumable = " Continue it with --resume." if result.status == "interrupted" else ""
    say(f"Saved in {result.out}.{resumable}")
    return _EXIT_STATUS[result.status]
