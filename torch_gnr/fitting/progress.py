"""The progress bar of `curve_fit`, which counts finished fits."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

_BAR_DELAY = 2.0  # Seconds. A shorter run shows no bar.

AdvanceProgress = Callable[[int], None]
"""A function that takes how many more fits are done. With 0, it only keeps the bar alive."""


@contextlib.contextmanager
def progress_bar(count: int, is_shown: bool) -> Iterator[AdvanceProgress]:
    """Yield the function that advances a bar of `count` fits, which appears after `_BAR_DELAY`."""
    start = time.monotonic()
    bars: list[tqdm[Any]] = []  # Empty until the one bar appears.
    done = 0

    def advance(more: int) -> None:
        nonlocal done
        done += more
        if is_shown and not bars and time.monotonic() - start > _BAR_DELAY:
            bars.append(tqdm(total=count, unit="fit", miniters=0))
        for bar in bars:
            bar.update(done - bar.n)

    try:
        yield advance
        advance(count - done)
    finally:
        for bar in bars:
            bar.close()
