"""The docs' links lead somewhere, and their Python and their commands run."""

import doctest
import re
import runpy
import shlex
import shutil
from importlib import import_module, invalidate_caches
from pathlib import Path

import pytest

from lit_guard.experiment.trainers import quiet_lightning
from scripts import api_page
from tests.benchmarking.small import shrink_suite
from tests.commands import check_command
from tests.shortening import run_shortened, write_users_files

ROOT = Path(__file__).parent.parent
PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
#: These are only parsed: the first is generated from long sweeps, and tests/scoring/test_guide.py runs the second.
PARSED_PAGES = ("results.md", "your-graph.md")
#: So are the commands that need a cluster or several devices. For help, parsing is all there is.
PARSED_COMMANDS = re.compile(r"sbatch|torchrun|--ray|--trainer\.devices|multi_gpu|help|--print_config")


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    return [code for its_language, code in found if its_language == language]


def commands(page):
    """Yield each line that calls lit-guard, and its arguments."""
    for line in "".join(blocks(page, "")).replace("\\\n", " ").splitlines():
        if command := re.search(r"(?:train\.py|train\.sbatch|^lit-guard (\w+))(.*)", line):
            yield line, [command[1] or "train", *shlex.split(command[2], comments=True)]


@PAGES
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert page.name == "README.md" or ".." not in file, "the site holds docs/ alone"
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
    write_users_files()
    shutil.copytree(ROOT / "docs", "docs", ignore=shutil.ignore_patterns("*.md", "images"))
    for line, arguments in commands(page):
        check_command(arguments)
        if page.name not in PARSED_PAGES and not PARSED_COMMANDS.search(line):
            with monkeypatch.context() as patch:
                if arguments[0] == "benchmark":
                    shrink_suite(patch)
                run_shortened(*arguments)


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
