"""Tables for the terminal, Markdown and LaTeX. Users' names stay plain text in each."""

import re

from lit_guard.reports.layout import Field, Table


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _join(text: str, detail: str, aside: str) -> str:
    return " ".join(filter(None, [text, detail, aside and f"({aside})"]))


def for_terminal(tables: list[Table], notes: list[str]) -> str:
    blocks = []
    for table in tables:
        rows = [
            table.header,
            *([_join(f.text + "*" * f.best, f.detail, f.aside) for f in r] for r in table.rows),
        ]
        rows = [[_one_line(text) for text in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        blocks.append("\n".join([_one_line(table.title), *lines]))
    return "\n\n".join(
        [*blocks, "\n".join(map(_one_line, ["* marks the best of a row, if it is clearly ahead.", *notes]))]
    )


def _markdown(text: str) -> str:
    """Escape Markdown. An underscore inside a word and a < before a space need no escape."""
    special = r"[\\`*|$~&]|<(?! )|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])"
    return re.sub(special, lambda match: f"\\{match[0]}", _one_line(text))


def _markdown_field(field: Field) -> str:
    text = f"**{_markdown(field.text)}**" if field.best else _markdown(field.text)
    aside = field.aside and f"<br><sub>{_markdown(field.aside)}</sub>"
    return _join(text, field.detail.replace(" ", "\u00a0"), "") + aside


def markdown_table(table: Table) -> str:
    rows = [map(_markdown, table.header), ["---"] * len(table.header)]
    rows += [map(_markdown_field, row) for row in table.rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def for_markdown(tables: list[Table], notes: list[str]) -> str:
    blocks = [f"## {_markdown(table.title)}\n\n{markdown_table(table)}" for table in tables]
    return "\n\n".join([*blocks, *map(_markdown, notes)]) + "\n"


_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ it would start an optional argument
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "†": r"$\dagger$",
    "–": "--",
}


def _latex(text: str) -> str:
    return _one_line(text).translate(str.maketrans(_LATEX))


def _latex_field(field: Field) -> str:
    text = rf"\textbf{{{_latex(field.text)}}}" if field.best else _latex(field.text)
    small = _join("", _latex(field.detail), _latex(field.aside))
    return rf"{text} {{\scriptsize {small}}}" if small else text


def for_latex(tables: list[Table], notes: list[str]) -> str:
    blocks = ["\n".join([r"% Needs \usepackage{booktabs,adjustbox}.", *(f"% {_one_line(n)}" for n in notes)])]
    for table in tables:
        lines = [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{_latex(table.title)}}}",
            r"\begin{adjustbox}{max width=\linewidth}",
            rf"\begin{{tabular}}{{{'l' * len(table.header)}}}",
            r"\toprule",
            " & ".join(map(_latex, table.header)) + r" \\",
            r"\midrule",
            *(" & ".join(map(_latex_field, row)) + r" \\" for row in table.rows),
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{adjustbox}",
            r"\end{table}",
        ]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks) + "\n"
