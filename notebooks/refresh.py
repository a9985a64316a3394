"""Runs the notebooks and stores their outputs: `python notebooks/refresh.py [NOTEBOOK ...]`.

Unlike `jupyter execute --inplace`, this stores no timestamps, progress bars or Python version.
A notebook that fails or warns is left as it was.
"""

import sys
from pathlib import Path

import nbclient
import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager


def is_progress_bar(output):
    if output.get("name") == "stderr":  # A text bar starts each drawing with a carriage return.
        return output.text.startswith("\r") and "\n" not in output.text
    return "application/vnd.jupyter.widget-view+json" in output.get("data", ())


def refresh(path):
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    # With no folders to search, the kernel is this interpreter's.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    nbclient.NotebookClient(notebook, kernel, record_timing=False).execute(cleanup_kc=True)
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = tidied(cell.outputs, path)
    nbformat.write(notebook, path)


def tidied(outputs, path):
    kept = []
    for output in outputs:
        if is_progress_bar(output):
            continue
        if output.get("name") == "stderr":
            sys.exit(f"{path} wrote to stderr:\n{output.text}")
        if kept and kept[-1].output_type == output.output_type == "stream":
            kept[-1].text += output.text  # Where the kernel splits the text depends on timing.
        else:
            kept.append(output)
    return kept


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(path, flush=True)
        refresh(path)
