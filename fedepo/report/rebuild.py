"""Makes a folder's report again from the files there."""

from pathlib import Path

from fedepo.errors import InputError
from fedepo.report.run_report import write_run_report
from fedepo.runs.formats import SCENARIO, STUDY, SUMMARY
from fedepo.studies.leaderboard import read_leaderboard


def rebuild(folder: Path) -> Path:
    """For a run or a comparison. Returns the page."""
    if not folder.is_dir():
        cause = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {cause}. Give the folder of a run or a comparison.")
    try:
        if (folder / STUDY).is_file():
            from fedepo.report.study_report import write_study_report

            return write_study_report(folder, read_leaderboard(folder))
        if (folder / SUMMARY).is_file():
            return write_run_report(folder, formats=("png", "pdf"))
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{folder}: its files are not as fedepo wrote them ({type(error).__name__}: {error}). "
            "Restore them, or run again."
        ) from error
    if (folder / SCENARIO).is_file():
        raise InputError(f"{folder} holds a run that has not ended. Continue it with --resume.")
    inside = sorted(file.parent for name in (STUDY, SUMMARY) for file in folder.glob(f"*/{name}"))
    hint = f'Did you mean "{inside[0]}"?' if inside else "Give the --out of a run or a comparison."
    raise InputError(f"{folder} holds neither a run nor a comparison. {hint}")
