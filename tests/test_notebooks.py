from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"

# Run after the last cell, so that a tutorial cannot go on saying what is no longer so.
CLAIMS = {
    "1_first_estimate": """
assert pdode.check(problem).rank == 3 and len(visibility.alike) == 4
assert (pdode.accuracy(estimate, demand=truth).loc["OD demand"] > [0.9, 0.8]).all()
assert cells["mean_true"].between(cells["mean_lower"], cells["mean_upper"]).all()
""",
    "2_svi_against_w2": """
assert (fits["w2"].demand["mean_lower"] < fits["w2"].demand["mean_upper"]).all()
assert (fits["w2"].demand[["o_zone_id", "d_zone_id", "start"]] == truth.iloc[:, :3]).all(axis=None)
""",
    "3_arviz_diagnostics": """
assert (to_c + to_d).std() < 0.6 * min(to_c.std(), to_d.std())
assert loo.pareto_k.size == 40
""",
    "4_own_model": """
assert (table["survey", "std"] < table["default", "std"]).all()
assert table["own model", "std"].between(11, 20).all()  # 15.5 by quadrature along the unseen direction
assert ((table["own model", "mean"] - table["truth", "mean"]).abs() < 3 * table["own model", "std"]).all()
""",
    "5_other_sources": """
assert pdode.check(counts_alone).further_sources["source"].iloc[0] == "trip_sample"
assert table["width"].is_monotonic_decreasing and table["R²"].iloc[-1] > 0.95 and table["covered"].min() > 0.75
""",
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_clean_and_runs(path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # other tests have the other cores
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": FOLDER}}).execute()
