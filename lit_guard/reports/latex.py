"""Tables in LaTeX's booktabs: one file that compiles by itself, and that a paper can input."""

import re
import unicodedata

from lit_guard.reports.layout import Field, Table
from lit_guard.reports.text import one_line

#: A float cannot break across pages.
_ROWS_A_PAGE = 36
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_LETTERS = dict(zip("ßæÆœŒøØłŁı", ("ss", "ae", "AE", "oe", "OE", "o", "O", "l", "L", "i"), strict=True))
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
)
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
    "–": r"\textendash{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
}
_LATEX |= {letter: rf"\{name}{{}}" for letter, name in _LETTERS.items()}
_LATEX |= {
    letter: rf"$\{name}$" for letter, name in zip("αβγδεζηθκλμνξπρστφχψω", _GREEK.split(), strict=True)
}

# \@nodocument is \relax once a document has begun.
_START = r"""% Compile this file, or \input it in a paper that has \usepackage{booktabs,graphicx}.
\expandafter\ifx\csname @nodocument\endcsname\relax
\def\litguardfinish{}
\else
\documentclass{article}
\usepackage{booktabs,graphicx}
\addtolength{\textwidth}{5cm}\addtolength{\oddsidemargin}{-2.5cm}
\extrafloats{FLOATS}
\def\litguardfinish{\end{document}}
\begin{document}
\fi"""


def escape(text: str) -> str:
    """Return LaTeX that prints this text."""
    escaped = "".join(map(_escape_character, unicodedata.normalize("NFC", one_line(text))))
    return re.sub(r"([-',])(?=\1)", lambda match: match[0] + "{}", escaped)


def _escape_character(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{base}}}"
    # XeLaTeX and LuaLaTeX take any character. pdfLaTeX would stop, so it gets the code point.
    return rf"\ifdefined\Umathchar {character}\else{{[}}U+{ord(character):04X}]\fi{{}}"


def _cell(field: Field) -> str:
    text = rf"\textbf{{{escape(field.text)}}}" if field.best else escape(field.brief or field.text)
    if field.spread:
        text += rf" $\pm$ {field.spread}"
    elif field.detail:
        text += rf" {{\scriptsize {escape(field.detail)}}}"
    if field.aside:
        return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{text}\\{{\scriptsize {escape(field.aside)}}}\end{{tabular}}"
    return text


def _float(caption: str, header: list[str], rows: list[list[Field]]) -> str:
    fields = [field for row in rows for field in row]
    if any(field.spread for field in fields):
        caption += ": mean ± standard deviation of the runs"
    if any(field.detail and not field.spread for field in fields):
        caption += ". Brackets hold a 95% interval"
    if any(field.best for field in fields):
        caption += ". Bold is ahead of every other in a paired test (p < .05)"
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{escape(caption)}.}}",
        r"\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{'l' * len(header)}}}",
        r"\toprule",
        " & ".join(map(escape, header)) + r" \\",
        r"\midrule",
        *(" & ".join(map(_cell, row)) + r" \\" for row in rows),
        r"\bottomrule",
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines)


def for_latex(tables: list[Table], notes: list[str]) -> str:
    floats = []
    for table in tables:
        step = _ROWS_A_PAGE // (1 + any(field.aside for row in table.rows for field in row))
        for start in range(0, len(table.rows), step):
            caption = table.title + " (continued)" * bool(start)
            floats.append(_float(caption, table.header, table.rows[start : start + step]))
    comments = "\n".join(f"% {one_line(note)}" for note in notes)
    blocks = [_START.replace("FLOATS", str(len(floats))), comments, *floats, r"\litguardfinish"]
    return "\n\n".join(filter(None, blocks)) + "\n"
