"""Execute the notebooks, and fail at the first cell that raises."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Warnings name the machine's paths, which do not belong in a stored notebook.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default, all of notebooks/")
    parser.add_argument("--in-place", action="store_true", help="store the new outputs")
    options = parser.parse_args()
    paths = options.paths or sorted(FOLDER.glob("*.ipynb"))
    if not paths:
        parser.error(f"there are no notebooks in {FOLDER}")
    for path in paths:
        print(f"executing {path.name}", flush=True)
        notebook = execute(path)
        if options.in_place:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
