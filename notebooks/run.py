"""Execute the notebooks, failing if one fails. With --save, keep their outputs."""

import argparse
import base64
import io
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parent


def is_progress(output: nbformat.NotebookNode) -> bool:
    return output.output_type == "stream" and ("\r" in output.text or not output.text.strip())


def save_picture(notebook: nbformat.NotebookNode, file: Path) -> None:
    """Save a small copy of the picture of the cell that is tagged "gallery"."""
    (cell,) = (cell for cell in notebook.cells if "gallery" in cell.metadata.get("tags", ()))
    data = next(output.data["image/png"] for output in cell.outputs if "image/png" in output.get("data", ()))
    picture = Image.open(io.BytesIO(base64.b64decode(data)))
    picture.thumbnail((480, 220))
    picture.save(file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    options = parser.parse_args()
    for path in options.notebooks:
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, record_timing=False, resources={"metadata": {"path": FOLDER}}).execute()
        if options.save:
            for cell in notebook.cells:  # progress bars are of no use once they have finished
                if cell.cell_type == "code":
                    cell.outputs = [output for output in cell.outputs if not is_progress(output)]
            nbformat.write(notebook, path)
            save_picture(notebook, FOLDER.parent / "docs" / "pictures" / f"{path.stem}.png")


if __name__ == "__main__":
    main()
