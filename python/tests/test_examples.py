"""The programs in `examples/python`."""

import runpy
from pathlib import Path

import nbformat
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[2] / "examples/python"


def test_the_hcipy_model_digs():
    result = runpy.run_path(str(EXAMPLES / "hcipy_model.py"), run_name="__main__")["result"]
    contrast = result.history["contrast_measured"]
    assert contrast[-1] < contrast[0] / 300 and result.summary["warnings"] == []


def test_the_notebook_is_stored_without_output_and_does_what_it_says():
    notebook = nbformat.read(EXAMPLES / "dark_hole.ipynb", 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    claims = """
assert np.mean(abs(estimate - truth) ** 2) < 0.1 * np.mean(abs(truth) ** 2)
assert after[hole].mean() < before[hole].mean() / 100
batch, *filters = (run.history for run in runs.values())
assert all(other["contrast_true"][-1] < batch["contrast_true"][-1] / 3 for other in filters)
assert all(other["is_excursion"][1:][np.diff(np.log10(other["contrast_true"])) > 1].all() for other in filters)
assert 0.2 < np.median(np.divide(real, expected)) < 5
assert result.history["contrast_true"][-1] < result.history["contrast_true"][0] / 1000
"""
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in code for output in cell.outputs]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 6
    assert any("<svg" in output.get("data", {}).get("text/html", "") for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
