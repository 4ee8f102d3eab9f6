"""The main table as Markdown and LaTeX, in which users' names stay text."""

import re
from pathlib import Path

from saad_dl.report.results import Results
from saad_dl.report.text_tables import TextTable, main_table
from saad_dl.storage import write_text

_MOST_UNSCALED_COLUMNS = 5
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "∞": r"$\infty$",
    "–": "--",
}


def write_main_table(results: Results, folder: Path) -> None:
    """Write table.md and table.tex."""
    table = main_table(results)
    write_text(folder / "table.md", markdown(table))
    write_text(folder / "table.tex", latex(table))


def markdown(table: TextTable) -> str:
    """A pipe table with its caption below."""

    def escaped(text: str) -> str:
        # An underscore inside a word and brackets that open no link are already plain.
        return re.sub(r"[\\`*<>|&~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])", r"\\\g<0>", " ".join(text.split()))

    rule = [":--" if index < table.n_names else "--:" for index in range(len(table.header))]
    lines = [map(escaped, table.header), rule, *(map(escaped, row) for row in table.rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{escaped(table.caption)}\n"


def latex(table: TextTable) -> str:
    """A table environment that needs the booktabs and graphicx packages."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))

    header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in [table.header, *table.rows])
    columns = "l" * table.n_names + "r" * (len(table.header) - table.n_names)
    tabular = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *rows, r"\bottomrule"]
    tabular.append(r"\end{tabular}%")
    if len(table.header) > _MOST_UNSCALED_COLUMNS:
        tabular = [r"\resizebox{\linewidth}{!}{%", *tabular, "}"]
    opening = [r"% Needs \usepackage{booktabs,graphicx}", r"\begin{table}", r"\centering"]
    return "\n".join([*opening, rf"\caption{{{escaped(table.caption)}}}", *tabular, r"\end{table}", ""])
