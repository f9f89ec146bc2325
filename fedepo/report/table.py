"""A table of finished text, and its forms as Markdown and LaTeX."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fedepo.report import escaping


class Cell(NamedTuple):
    text: str
    #: The best in its column, or tied with the best.
    best: bool = False


class Line(NamedTuple):
    name: str
    cells: Sequence[Cell] = ()
    #: Stands in place of the cells, for a row that has no figures.
    remark: str = ""
    #: Whether it is there to measure the others by.
    reference: bool = False


class Table(NamedTuple):
    title: str
    #: The first is over the names.
    headings: Sequence[str]
    lines: Sequence[Line]
    caption: str = ""
    #: Whether the cells hold words, which are set flush left.
    prose: bool = False

    def texts(self, escape: Callable[[str], str], bold: str = "%s") -> list[list[str]]:
        """Each line as one string per column."""
        rows = []
        for line in self.lines:
            cells = line.cells or [Cell(line.remark), *[Cell("")] * (len(self.headings) - 2)]
            texts = [bold % escape(cell.text) if cell.best else escape(cell.text) for cell in cells]
            rows.append([escape(line.name), *texts])
        return rows

    def markdown(self) -> str:
        escape = escaping.markdown
        rule = ["---", *["---" if self.prose else "---:"] * (len(self.headings) - 1)]
        rows = [list(map(escape, self.headings)), rule, *self.texts(escape, "**%s**")]
        body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return f"### {escape(self.title)}\n\n{body}\n\n{escape(self.caption)}\n"

    def latex(self) -> str:
        escape = escaping.latex
        columns = "l" + ("l" if self.prose else "r") * (len(self.headings) - 1)
        rows = [list(map(escape, self.headings)), *self.texts(escape, r"\textbf{%s}")]
        heading, *lines = (" & ".join(row) + r" \\" for row in rows)
        return "\n".join(
            [
                r"\begin{table}",
                r"\centering",
                rf"\caption{{{escape(self.title)}. {escape(self.caption)}}}",
                r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
                rf"\begin{{tabular}}{{{columns}}}",
                *(r"\toprule", heading, r"\midrule", *lines, r"\bottomrule"),
                r"\end{tabular}}",
                r"\end{table}",
                "",
            ]
        )
