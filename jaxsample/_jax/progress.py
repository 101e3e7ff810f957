"""Progress bars, from the optional package tqdm."""

from functools import partial
from typing import Protocol

import jax
from jax import Array

from jaxsample._jax.extras import require_extra


class Bar(Protocol):
    """What the library uses of a tqdm bar. `n` is the count so far."""

    n: int

    def update(self, n: int) -> object: ...
    def close(self) -> None: ...


# These are the open bars of compiled code, by label and total.
_BARS: dict[tuple[str, int], Bar] = {}


def new_bar(label: str, total: int) -> Bar:
    """A tqdm bar."""
    return require_extra("tqdm.auto", "progress").tqdm(desc=label, total=total, unit_scale=True)


def report_progress(label: str, done: Array, total: int) -> None:
    """Move a bar from inside compiled code. It opens at the first report and closes at the last."""
    require_extra("tqdm", "progress")
    jax.debug.callback(partial(_show, label, total), done)


def _show(label: str, total: int, done: Array) -> None:
    if (label, total) not in _BARS:
        _BARS[label, total] = new_bar(label, total)
    bar = _BARS[label, total]
    bar.update(int(done) - bar.n)
    if done >= total:
        _BARS.pop((label, total)).close()
