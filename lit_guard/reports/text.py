"""Tables for the terminal and Markdown. Users' names stay plain text in each."""

import re

from lit_guard.reports.layout import Field, Table


def one_line(text: str) -> str:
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
        rows = [[one_line(text) for text in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        blocks.append("\n".join([one_line(table.title), *lines]))
    return "\n\n".join(
        [*blocks, "\n".join(map(one_line, ["* marks the best of a row, if it is clearly ahead.", *notes]))]
    )


def _markdown(text: str) -> str:
    """Escape Markdown. An underscore inside a word and a < before a space need no escape."""
    special = r"[\\`*|$~&]|<(?! )|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])"
    return re.sub(special, lambda match: f"\\{match[0]}", one_line(text))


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
