from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))

# What each notebook tells its reader, checked in its own kernel after its last cell.
CLAIMS = {
    "quick_start": "assert len(study.trials) == 32 and test_accuracy > 0.95",
    "stopping_and_fronts": "assert study.steps_used < 500 and chosen.metrics['size'] < 4000",
    "population": "assert study.steps_used < 500 and accuracy > 0.95",
    "scales": "assert advice.lower < last.value < min(advice.upper, 0.25) and TARGET not in widths",
    "lazy_gp": "assert difference < 1e-9 and jnp.median(found.min(1)) < 0.01 and after > before",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_from_top_to_bottom(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert "install" in code[0].metadata.tags and "pip install" in code[0].source
    assert not any(cell.outputs for cell in code), "commit notebooks without their outputs"

    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS.get(path.stem, "")))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    nbclient.NotebookClient(
        notebook,
        timeout=600,
        startup_timeout=300,
        skip_cells_with_tag="install",
        resources={"metadata": {"path": tmp_path}},
    ).execute()
    assert any("image/png" in out.get("data", {}) for cell in code for out in cell.outputs)
