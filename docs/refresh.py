"""Run the code of the README and the docs, and bring the outputs that they show up to date.

    python -m docs.refresh [PAGE ...]           rewrite outputs, figures and the tutorial's notebook
    python -m docs.refresh --list [PAGE ...]    list the outputs that differ, and write nothing
    python -m docs.refresh --library NAME PAGE  the same, for the blocks that need that module

The `python` blocks of a page run in order, as one program. Each may be followed at once by these,
in this order:

- A comment `<!-- expect`, with a pattern on the lines up to `-->`. It is for output that varies
  with a posterior draw or with the version of PyMC. The page then shows one real output, and both
  that and every new one must match the pattern.
- A `text` block with what the code prints. With no comment above it, it is its own pattern.
- An image, which is the last figure that the code draws.

In a pattern, `...` stands for any text and all white space is alike. A block that is fenced as `py`
is not run. The test suite fails on whatever `--list` lists.

Blocks under a line `<!-- needs NAME -->` are a program of their own, which runs only with
`--library NAME`. The tests in `tests/libraries/` run those, each in its library's environment.
"""

import argparse
import base64
import contextlib
import difflib
import io
import json
import re
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs/tutorial.md"
NOTEBOOK = ROOT / "examples/tutorial.ipynb"
DPI = 75  # legible, and small enough to keep in the repository

BLOCK = re.compile(
    r"(?:^<!-- needs (?P<needs>[\w.]+) -->\n)?"
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n<!-- expect\n(?P<expected>.*?)^-->\n)?"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?"
    r"(?:\n!\[(?P<caption>[^\n]*?)\]\((?P<image>[^\n]*?)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


@dataclass(frozen=True)
class Block:
    """A block of code, with what the page shows for it. A part that is absent is empty."""

    needs: str
    code: str
    expected: str
    shown: str
    caption: str
    image: str
    line: int

    def markdown(self, shown: str) -> str:
        heading = f"<!-- needs {self.needs} -->\n" if self.needs else ""
        parts = [f"{heading}```python\n{self.code}```\n"]
        if self.expected:
            parts.append(f"<!-- expect\n{self.expected}-->\n")
        if shown:
            parts.append(f"```text\n{shown}```\n")
        if self.image:
            parts.append(f"![{self.caption}]({self.image})\n")
        return "\n".join(parts)


@dataclass(frozen=True)
class Output:
    """What a block printed, and its last figure as a PNG if the page shows one."""

    printed: str
    figure: bytes | None


def pages() -> list[Path]:
    """The pages that have code to run."""
    every = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    return [page for page in every if BLOCK.search(page.read_text("utf-8"))]


def read(page: Path) -> list[str | Block]:
    """The page's prose and blocks, in order."""
    text = page.read_text("utf-8")
    parts: list[str | Block] = []
    end = 0
    for match in BLOCK.finditer(text):
        line = text.count("\n", 0, match.start("code"))
        parts.append(text[end : match.start()])
        parts.append(Block(**match.groupdict(default=""), line=line))
        end = match.end()
    return [*parts, text[end:]]


def blocks_of(page: Path, library: str = "") -> list[Block]:
    return [part for part in read(page) if isinstance(part, Block) and part.needs == library]


def run(page: Path, library: str = "") -> dict[Block, Output]:
    """Run the page's blocks that need this library, or none, in a temporary folder."""
    blocks = blocks_of(page, library)
    if library and not blocks:
        raise ValueError(f"No block of {page} needs {library}.")
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return {block: _run_block(page, block, names) for block in blocks}


def _run_block(page: Path, block: Block, names: dict[str, object]) -> Output:
    # Only the page's own `print` is captured, so progress bars and logs stay out.
    stream = io.StringIO()
    names["print"] = partial(print, file=stream)
    # The blank lines make a traceback point at the right line of the page.
    exec(compile("\n" * block.line + block.code, str(page), "exec"), names)

    figure = None
    if block.image and plt.get_fignums():
        png = io.BytesIO()
        plt.gcf().savefig(png, format="png", dpi=DPI, bbox_inches="tight")
        figure = png.getvalue()
    plt.close("all")
    printed = "".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines())
    return Output(printed, figure)


def matches(pattern: str, text: str) -> bool:
    pieces = " ".join(pattern.split()).split("...")
    expression = ".*".join(re.escape(piece.strip()) for piece in pieces)
    return re.fullmatch(expression, " ".join(text.split())) is not None


def difference(block: Block, output: Output) -> str | None:
    """How the page differs from what the block did, if it does."""
    pattern = block.expected or block.shown
    if not matches(pattern, output.printed):
        lines = difflib.ndiff(pattern.splitlines(), output.printed.splitlines())
        return "\n".join(["the page (-) differs from what the code prints (+)", *lines])
    if not matches(pattern, block.shown):
        return "the output on the page does not match the pattern above it"
    if block.image and output.figure is None:
        return f"the code draws no figure for {block.image}"
    return None


def differences(page: Path, outputs: dict[Block, Output]) -> list[str]:
    found = {block.line: difference(block, output) for block, output in outputs.items()}
    return [f"{page}:{line}: {text}" for line, text in found.items() if text]


def refresh(page: Path, library: str = "") -> list[str]:
    """Rewrite the page's outputs and figures, and return the differences that are left.

    A pattern in a comment says what the prose relies on, so it is left for the author to change.
    """
    outputs = run(page, library)
    written = []
    for part in read(page):
        if isinstance(part, str):
            written.append(part)
            continue
        if part not in outputs:
            written.append(part.markdown(part.shown))
            continue
        output = outputs[part]
        # An abridged output keeps its dots for as long as it is true.
        is_still_true = not part.expected and matches(part.shown, output.printed)
        written.append(part.markdown(part.shown if is_still_true else output.printed))
        if output.figure is not None:
            (page.parent / part.image).write_bytes(output.figure)
    page.write_text("".join(written), "utf-8")

    blocks = blocks_of(page, library)
    return differences(page, dict(zip(blocks, outputs.values(), strict=True)))


def notebook(page: Path) -> str:
    """The page as the JSON of a notebook, with the outputs and figures that the page shows."""
    cells = []
    for part in read(page):
        if isinstance(part, Block):
            cells.append(_code_cell(page, part))
        elif part.strip():
            prose = re.sub(r"\]\((\w+\.md)", r"](../docs/\1", part.strip())
            cells.append({"cell_type": "markdown", "source": prose.splitlines(keepends=True)})
    whole = {
        "cells": [{"id": f"cell-{i}", "metadata": {}, **cell} for i, cell in enumerate(cells)],
        "metadata": {
            "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
            "language_info": {"name": "python"},
        },
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    return json.dumps(whole, indent=1, ensure_ascii=False, sort_keys=True) + "\n"


def _code_cell(page: Path, block: Block) -> dict[str, object]:
    outputs: list[dict[str, object]] = []
    if block.shown:
        lines = block.shown.splitlines(keepends=True)
        outputs.append({"output_type": "stream", "name": "stdout", "text": lines})
    if block.image:
        png = base64.b64encode((page.parent / block.image).read_bytes()).decode()
        data = {"image/png": png, "text/plain": [block.caption]}
        outputs.append({"output_type": "display_data", "data": data, "metadata": {}})
    source = block.code.rstrip().splitlines(keepends=True)
    return {"cell_type": "code", "execution_count": None, "source": source, "outputs": outputs}


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, every page with code")
    parser.add_argument("--list", action="store_true", help="list what differs, and write nothing")
    parser.add_argument("--library", default="", help="run the blocks that need this module")
    given = parser.parse_args()
    plt.switch_backend("agg")

    status = 0
    for page in [page.resolve() for page in given.pages] or pages():
        if given.list:
            found = differences(page, run(page, given.library))
        else:
            found = refresh(page, given.library)
        if page == TUTORIAL and not given.list:
            NOTEBOOK.write_text(notebook(page), "utf-8")
        print("\n".join(found) or f"{page}: up to date", flush=True)
        if found:
            status = 1
    sys.exit(status)


if __name__ == "__main__":
    main()
