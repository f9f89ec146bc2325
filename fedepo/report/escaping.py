"""Keeps names from users' files as text, in every format that a report writes."""

import re

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # options, after a \\ or a rule
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "≤": r"$\le$",
    "–": "--",
}


def one_line(text: str) -> str:
    """With control characters spelled out: they would break a table's row, or an SVG file."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def markdown(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))


def spreadsheet(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading the cell as a formula."""
    text = one_line(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
