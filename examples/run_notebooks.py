"""Run the example notebooks, and write them with their outputs to build/examples."""

import sys
from pathlib import Path

import nbclient
import nbformat

HERE = Path(__file__).parent

if __name__ == "__main__":
    folder = HERE.parent / "build" / "examples"
    folder.mkdir(parents=True, exist_ok=True)
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(HERE.glob("*.ipynb")):
        notebook = nbclient.execute(nbformat.read(path, 4), cwd=str(folder))
        nbformat.write(notebook, folder / path.name)
        print(f"Wrote {folder / path.name}", flush=True)
