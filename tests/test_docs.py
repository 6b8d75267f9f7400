"""The docs' links lead somewhere, their Python runs, and their commands are valid."""

import doctest
import re
import runpy
import shlex
from importlib import import_module, invalidate_caches
from pathlib import Path

import pytest

from lit_guard.experiment.trainers import quiet_lightning
from scripts import api_page
from tests.commands import check_command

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
            invalidate_caches()
        with quiet_lightning():
            exec(code, {"__name__": "sample"})
    for line in "".join(blocks(page, "")).replace("\\\n", " ").splitlines():
        if command := re.search(r"(?:train\.py|train\.sbatch|^lit-guard (\w+))(.*)", line):
            check_command([command[1] or "train", *shlex.split(command[2], comments=True)])


def test_the_reference_is_what_the_docstrings_give():
    assert api_page.page() == api_page.PAGE.read_text("utf-8"), "run python -m scripts.api_page"


@pytest.mark.parametrize(("package", "name"), [its[:2] for its in api_page.public_names()])
def test_a_public_name_explains_its_arguments_and_has_an_example_that_runs(
    package, name, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    value = getattr(import_module(package), name)
    unexplained = api_page.parameters_of(value).keys() - api_page.explanations(value).keys()
    assert not unexplained - {"kwargs", "options"}
    examples = doctest.DocTestParser().get_examples(api_page.sections_of(value.__doc__)["Example"])
    assert examples
    with quiet_lightning():
        exec("".join(example.source for example in examples), {"__name__": "sample", name: value})


def test_the_tour_finds_forged_edges(capsys):
    runpy.run_path(str(ROOT / "examples" / "tour.py"))
    hits = int(capsys.readouterr().out.split()[0])
    assert hits > 2 * 50 * 0.1  # a tenth of the edges are forged
