"""The examples check their own results; here they are run, with the docstrings and the README."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import jaxsample as js
from jaxsample import plot, special

matplotlib.use("Agg")
ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path):
    run = subprocess.run(
        [sys.executable, path], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert run.returncode == 0 and run.stdout, run.stderr


@pytest.mark.parametrize("module", [js, special, plot], ids=lambda module: module.__name__)
def test_docstrings(module):
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name in module.__all__:
        result = runner.run(parser.get_doctest(getattr(module, name).__doc__, {}, name, None, 0))
        assert result.attempted, f"{name} has no example"
    assert runner.failures == 0


def test_readme():
    (block,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {}
    exec(block, names)
    assert abs(names["slopes"][0] + 0.169) < 0.005
