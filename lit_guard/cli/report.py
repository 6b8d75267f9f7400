"""`lit-guard report`: tables, plots and an HTML page from folders of results. It loads no torch."""

import argparse
from pathlib import Path

from lit_guard.console import say
from lit_guard.errors import LitGuardError
from lit_guard.files import write_csv, write_text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lit-guard report",
        description="Compare results. Prints the tables, and writes report.html, .md, .tex and .csv.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "paths", nargs="+", metavar="DIR", help="A folder of results at any depth, or a packed file."
    )
    parser.add_argument(
        "--out", help="The folder to write; by default the first DIR, or runs/report for a file."
    )
    parser.add_argument(
        "--metric", help="By default target/accuracy where there are targets, else test/accuracy."
    )
    parser.add_argument("--paper", action="store_true", help="Set the GNNGuard paper's figures beside these.")
    parser.add_argument(
        "--pack", metavar="FILE.json", help="Also pack the results into one small, portable file."
    )
    return parser


def run(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    from lit_guard.reports import paper, text
    from lit_guard.reports.comparisons import ablations, comparisons
    from lit_guard.reports.entries import pooled
    from lit_guard.reports.layout import legend
    from lit_guard.reports.page import html_page
    from lit_guard.reports.records import COLUMNS, records
    from lit_guard.reports.sources import collect, write_pack
    from lit_guard.reports.worst_case import worst_cases

    paths = [Path(path).expanduser() for path in options.paths]
    measurements, problems = collect(paths)
    entries, notes = pooled(measurements, options.metric)
    if not entries:
        raise LitGuardError(f"{paths[0]}: no result has an accuracy. Choose another score with --metric.")
    if options.paper:
        paper.set_beside(entries)
    notes += [f"Left out: {problem}" for problem in problems]
    tables, key = [*comparisons(entries), *worst_cases(entries), *ablations(entries)], legend(entries)

    out = Path(options.out or (paths[0] if paths[0].is_dir() else "runs/report")).expanduser()
    title = ", ".join(path.resolve().name for path in paths[:3]) + ", ..." * (len(paths) > 3)
    if options.pack:
        write_pack(Path(options.pack).expanduser(), measurements)
    write_csv(out / "report.csv", COLUMNS, records(entries))
    write_text(out / "report.md", text.for_markdown(tables, key + notes))
    write_text(out / "report.tex", text.for_latex(tables, key + notes))
    write_text(out / "report.html", html_page(title, entries, tables, key, notes))
    print(text.for_terminal(tables, key + notes))
    say(f"Report: {out / 'report.html'}, and beside it report.md, report.tex and report.csv")
