import pathlib
import re
import runpy
import shlex
import shutil

import nbformat
import pytest
from nbclient import NotebookClient

from rarejax.cli import main

ROOT = pathlib.Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = [pytest.mark.slow, pytest.mark.manual]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.filterwarnings("error::rarejax.ConvergenceWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs/models", tmp_path / "docs/models")
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_page_on_model_files_shows_a_real_file_and_commands_that_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "docs/files.md").read_text(encoding="utf-8")
    assert (ROOT / "docs/models/storage.prism").read_text(encoding="utf-8") in page
    commands = re.findall(r"^rarejax (.*)", page.split("```sh")[1].split("```")[0], re.M)
    assert [main(shlex.split(own, comments=True)) for own in commands] == [0] * 6


def test_the_reference_is_current():
    builder = runpy.run_path(str(ROOT / "docs/build_reference.py"))
    assert builder["render"]() == builder["PAGE"].read_text(encoding="utf-8"), "run make reference"


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
