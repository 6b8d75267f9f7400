"""Runs our defenses through `lit-guard benchmark`, and stores their rows: python -m benchmarks.defenses

It resumes. After each defense, its scores are stored and the table in docs/benchmark.md is rewritten.
"""

import argparse
import json
import re
from pathlib import Path

from lit_guard import defenses
from lit_guard._utils.console import say
from lit_guard._utils.files import write_text
from lit_guard.benchmarking import benchmark, suite
from lit_guard.benchmarking.running import Runner
from lit_guard.reports.text import markdown_table

PAGE = Path(__file__).parent.parent / "docs" / "benchmark.md"
TABLE = re.compile(r"^\| Defense \| Clean.*\n(\|.*\n)*", re.MULTILINE)
_CLASSES = [getattr(defenses, name) for name in defenses.__all__]
NAMES = ["No defense", *(its.__name__ for its in _CLASSES if defenses.Defense in its.__mro__[1:])]


def store(name: str, scores: benchmark.Scores) -> None:
    known = benchmark.read_measurements()
    row = known.get(name, {}) | scores
    known[name] = {case: [round(score, 6) for score in row[case]] for case in suite.CASES if case in row}
    rows = {name: known[name] for name in NAMES if name in known}
    body = ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in rows.items())
    write_text(benchmark.MEASUREMENTS, f'{{"format": {benchmark.FORMAT}, "defenses": {{\n{body}\n}}}}\n')
    table = markdown_table(benchmark.table_of(rows))
    write_text(PAGE, TABLE.sub(lambda _: f"{table}\n", PAGE.read_text("utf-8"), count=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--defenses", nargs="+", default=NAMES, choices=NAMES, help="Measure only these now.")
    parser.add_argument(
        "--cases", nargs="+", default=list(suite.CASES), choices=suite.CASES, help="Likewise."
    )
    options = parser.parse_args()
    for name in options.defenses:
        say(name)
        model = {"defense": None if name == NAMES[0] else name}
        runner = Runner({"model": model, "out": str(options.out / name.replace(" ", ""))}, quick=False)
        scores = {case: runner.score(case) for case in options.cases}
        runner.check_poisoning()
        store(name, scores)


if __name__ == "__main__":
    main()
