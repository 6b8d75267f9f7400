"""The docs' links lead somewhere, their Python runs, and their training commands are valid."""

import re
import shlex
from pathlib import Path

import pytest

from lit_guard.config.resolving import build
from lit_guard.experiment.trainers import quiet_lightning
from tests.quick import resolved

ROOT = Path(__file__).parent.parent
PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    return [code for its_language, code in found if its_language == language]


@PAGES
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


@PAGES
def test_samples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for code in blocks(page, "python"):
        if "class Near" in code:  # the page says to save it, and then names it in a command
            (tmp_path / "near.py").write_text(code, "utf-8")
        with quiet_lightning():
            exec(code, {"__name__": "sample"})
    for line in "".join(blocks(page, "")).replace("\\\n", " ").splitlines():
        if "train.py" in line and "help" not in line:
            assert build(resolved(*shlex.split(line.partition("train.py")[2], comments=True))).seeds
