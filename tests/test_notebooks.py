"""The notebooks run from top to bottom, and are stored with clean outputs."""

import json
import re
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(path, kind):
    notebook = json.loads(path.read_text(encoding="utf-8"))
    return [cell for cell in notebook["cells"] if cell["cell_type"] == kind]


@each_notebook
def test_is_stored_as_run_from_top_to_bottom(path):
    counts = [cell["execution_count"] for cell in cells(path, "code")]
    assert counts == list(range(1, len(counts) + 1)), "Run notebooks/refresh.py."


@each_notebook
def test_the_stored_outputs_are_clean(path):
    code = cells(path, "code")
    assert not code[0]["outputs"]  # The install cell.
    assert not any("execution" in cell["metadata"] for cell in code)  # Timestamps.
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    for output in outputs:
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        data = output.get("data", {})
        assert set(data) <= {"text/plain", "image/png"}
        text = "".join(output.get("text", data.get("text/plain", "")))
        assert not re.search(r"\r|/\w+/|\b0x[0-9a-f]+", text)  # A bar, a path or an address.


@each_notebook
def test_the_prose_has_no_placeholder(path):
    prose = "\n".join("".join(cell["source"]) for cell in cells(path, "markdown"))
    assert not re.findall(r"\b(?:[A-Z]+(?:_[A-Z0-9]+)+|TODO|TBD|FIXME)\b", prose)


@each_notebook
def test_the_install_cell_asks_for_a_source(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "noisyvr_jax", None)
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        exec("".join(cells(path, "code")[0]["source"]), {})


@pytest.mark.notebooks
@pytest.mark.optimised
@each_notebook
def test_runs_and_plots(path, tmp_path, monkeypatch):
    # The kernel that is installed as "python3" may belong to another interpreter.
    kernel = tmp_path / "kernels" / "this-python"
    kernel.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": kernel.name, "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)

    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), kernel_name=kernel.name, timeout=900)
    nbformat.write(notebook, tmp_path / path.name)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output.text for output in outputs if "Warning:" in output.get("text", "")]
