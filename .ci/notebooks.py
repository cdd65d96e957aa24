"""Run the notebooks named, or all in notebooks/, and leave their files as they are."""

import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

folder = Path(__file__).resolve().parents[1] / "notebooks"
for path in [Path(name) for name in sys.argv[1:]] or sorted(folder.glob("*.ipynb")):
    start = time.perf_counter()
    # In a scratch folder, since a notebook may save pictures.
    with tempfile.TemporaryDirectory() as scratch:
        NotebookClient(nbformat.read(path, as_version=4), timeout=600).execute(cwd=scratch)
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
