"""The manual's examples and the notebooks run as they are written."""

import re
import sys
import types
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # As in a script, so that a checkpoint can find an example's classes by name.
    monkeypatch.setitem(sys.modules, "__main__", script := types.ModuleType("__main__"))
    text, namespace = page.read_text("utf-8"), vars(script)
    for block in BLOCK.finditer(text):
        # Blank lines in front, so that a traceback names the page's own line.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, page, "exec"), namespace)


def test_the_notebooks_run_and_draw(tmp_path):
    notebooks = [nbformat.read(path, 4) for path in sorted(ROOT.glob("notebooks/*.ipynb"))]
    assert notebooks
    assert not any(cell.get("outputs") for notebook in notebooks for cell in notebook.cells)
    # One kernel for all, emptied in between, since the imports take longer than the cells.
    joined = nbformat.v4.new_notebook()
    for notebook in notebooks:
        joined.cells += [nbformat.v4.new_code_cell("%reset -f"), *notebook.cells]
    NotebookClient(joined, kernel_name="python3").execute(cwd=str(tmp_path))
    for notebook in notebooks:
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)
