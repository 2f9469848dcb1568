"""Run pages of the manual, and write their outputs and pictures back into them.

Usage: python tools/refresh_manual.py [some pages; by default all]

A `text` block right after a `python` block gets what that printed. A picture after either gets the
figure that it drew.
"""

import contextlib
import io
import logging
import re
import sys
import tempfile
from pathlib import Path

import matplotlib as mpl
import pymc as pm
from matplotlib import pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?P<output>```text\n(?s:.*?)^```\n)?"
    r"(?P<picture>\n!\[.*\]\((?P<file>.*)\)\n)?",
    re.MULTILINE,
)
DOTS_PER_INCH = 80
PROGRESS_BAR = "━"  # a line with this character is no output worth showing


def quietly(sample):
    """Return `pm.sample` without its progress bar, which would be taken for output."""
    return lambda *args, **kwargs: sample(*args, **{"progressbar": False} | kwargs)


def refreshed(example, page, scope):
    """Run one example, save its picture, and return its text with the new output."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(example["code"], page.name, "exec"), scope)
    if example["picture"]:
        plt.savefig(page.parent / example["file"], dpi=DOTS_PER_INCH, bbox_inches="tight")
    plt.close("all")

    text = f"```python\n{example['code']}```\n"
    if example["output"]:
        lines = printed.getvalue().strip("\n").splitlines()
        lines = [line.rstrip() for line in lines if PROGRESS_BAR not in line]
        text += "\n".join(["```text", *lines, "```\n"])
    return text + (example["picture"] or "")


def refresh(page):
    """Run a page from top to bottom, in a folder of its own."""
    scope = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = EXAMPLE.sub(lambda found: refreshed(found, page, scope), page.read_text("utf-8"))
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    mpl.use("agg")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    pm.sample = quietly(pm.sample)
    named = [Path(name).resolve() for name in sys.argv[1:]]
    for page in named or [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        print(page.relative_to(ROOT), flush=True)
        refresh(page)
