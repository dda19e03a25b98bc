import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_runs_from_top_to_bottom_and_has_its_figures_stored(path, tmp_path):
    notebook = nbformat.read(path, 4)
    stored = figures(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures(notebook) == stored >= 2
    assert "TKernelWarning" not in nbformat.writes(notebook)
