"""Run each tutorial as a notebook, and write it with its outputs as a page in docs/tutorials.

Name some files of tutorials/ to run only those.
"""

import base64
import hashlib
import io
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jupytext
from nbclient import NotebookClient
from PIL import Image

PAGES = Path(__file__).parent / "tutorials"
SOURCES = Path(__file__).parent.parent / "tutorials"
_COLOURS = 64  # of a picture: a plot looks the same, in a third of the bytes
_SECONDS = 900  # that a cell may take


def _save_small(encoded: str, path: Path) -> None:
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def _text(output: Any) -> str:
    """What was printed or shown, but for a plot's axes and a function's returned text."""
    if output.output_type == "stream":
        return str(output.text) if output.name == "stdout" else ""
    text = output.data.get("text/plain", "")
    return "" if text.startswith(("<Axes", "<Figure", "'")) else f"{text}\n"


def _blocks(notebook: Any, name: str) -> Iterator[str]:
    numbers = itertools.count(1)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            yield cell.source
            continue
        yield f"```python\n{cell.source}\n```"
        if printed := "".join(map(_text, cell.outputs)).rstrip():
            yield f"```text\n{printed}\n```"
        for data in (output.get("data", {}) for output in cell.outputs):
            if "image/png" in data:
                picture = f"images/{name}-{next(numbers)}.png"
                _save_small(data["image/png"], PAGES / picture)
                yield f"![A picture drawn by the code above]({picture})"


def write_page(source: Path) -> None:
    notebook = jupytext.read(source)
    where = {"metadata": {"path": str(SOURCES)}}
    NotebookClient(notebook, timeout=_SECONDS, kernel_name="python3", resources=where).execute()
    number = source.stem.split("_")[0]
    (PAGES / "images").mkdir(parents=True, exist_ok=True)
    for old in PAGES.glob(f"images/{number}-*.png"):
        old.unlink()
    checksum = hashlib.sha256(source.read_bytes()).hexdigest()[:12]
    footer = (
        f"This page is made by `make docs` from [{source.name}](../../tutorials/{source.name})."
    )
    blocks = [*_blocks(notebook, number), footer, f"<!-- source {checksum} -->"]
    (PAGES / f"{source.stem}.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


if __name__ == "__main__":
    for path in list(map(Path, sys.argv[1:])) or sorted(SOURCES.glob("*.py")):
        print(path.name, flush=True)
        write_page(path)
