import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import bayes_lotox as lx

ROOT = Path(__file__).parents[1]


def test_every_public_name_exists_and_is_documented():
    reference = (ROOT / "docs/api.md").read_text()
    members = [
        name for kind in (lx.Result, lx.LatentMarkov) for name in vars(kind) if not name.startswith("_")
    ]
    assert all(getattr(lx, name) for name in lx.__all__)
    assert [
        name
        for name in [*lx.__all__, *members, *lx.figures.__all__]
        if not re.search(rf"\b{name}\b", reference)
    ] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_at_a_reduced_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("LOTOX_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=str(tmp_path), timeout=600)
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )
