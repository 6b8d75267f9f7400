"""Runs our defenses through `lit-guard benchmark`, and stores their rows: python -m benchmarks.defenses

It resumes, and rewrites the table in docs/benchmark.md once every case of every defense is measured.
"""

import argparse
import json
import re
from pathlib import Path

from lit_guard import defenses
from lit_guard._utils.console import say
from lit_guard._utils.files import write_text
from lit_guard.benchmarking import benchmark, running, suite
from lit_guard.reports.text import markdown_table

PAGE = Path(__file__).parent.parent / "docs" / "benchmark.md"
TABLE = re.compile(r"^\| Defense \| Clean.*\n(\|.*\n)*", re.MULTILINE)
NAMES = ["No defense", *(name for name in defenses.__all__ if name != "Defense")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--defenses", nargs="+", default=NAMES, choices=NAMES, help="Measure only these now.")
    parser.add_argument(
        "--cases", nargs="+", default=list(suite.CASES), choices=suite.CASES, help="Likewise."
    )
    options = parser.parse_args()
    rows = {}
    for name in options.defenses:
        say(name)
        chosen, root = (
            {"model": {"defense": None if name == NAMES[0] else name}},
            options.out / name.replace(" ", ""),
        )
        scores = {case: running.scores_of(case, chosen, False, root) for case in options.cases}
        rows[name] = {case: [round(score, 6) for score in runs] for case, runs in scores.items()}
    if set(options.defenses) == set(NAMES) and set(options.cases) == set(suite.CASES):
        body = ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in rows.items())
        write_text(benchmark.MEASUREMENTS, f'{{"format": {benchmark.FORMAT}, "defenses": {{\n{body}\n}}}}\n')
        table = markdown_table(benchmark.table_of(benchmark.rank_defenses(rows)))
        write_text(PAGE, TABLE.sub(lambda _: f"{table}\n", PAGE.read_text("utf-8"), count=1))


if __name__ == "__main__":
    main()
