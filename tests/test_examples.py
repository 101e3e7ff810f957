"""The examples check their own results; here they are run, with the docstrings and the manual."""

import doctest
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from helpers import close

import jaxsample as js
from jaxsample import interop, plot, special

matplotlib.use("Agg")
ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # as a user runs them
    run = subprocess.run(
        [sys.executable, path], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert run.returncode == 0 and run.stdout, run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("module", [js, special, plot, interop], ids=lambda module: module.__name__)
def test_docstrings(module):
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name in module.__all__:
        result = runner.run(parser.get_doctest(getattr(module, name).__doc__, {}, name, None, 0))
        assert result.attempted, f"{name} has no example"
    assert runner.failures == 0


def _marks_of(page):
    # Unoptimised, XLA's tanh stops short of 1 up to x = 20, and one page shows that it gets there.
    return pytest.mark.optimised if page.stem == "distributions" else pytest.mark.slow


@pytest.mark.parametrize(
    "path",
    [
        ROOT / "README.md",
        *(pytest.param(page, marks=_marks_of(page)) for page in sorted(ROOT.glob("docs/*.md"))),
    ],
    ids=lambda path: path.stem,
)
def test_manual(path):
    """Every Python block runs, in order, and every link and `make` target exists."""
    text, names = path.read_text(), {"__name__": path.stem}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(textwrap.dedent(block), names)
    if path.stem == "README":
        close(names["slopes"], -0.168995 * np.linspace(1, 2, 64) ** -1.5, 0.015)
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (path.parent / link).exists(), link
    for target in re.findall(r"(?:`|^)make ([a-z-]+)", text, re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text(), target
