"""The progress bar of `curve_fit`, which counts finished fits."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

_BAR_DELAY = 2.0  # Seconds. A shorter run shows no bar.

Tick = Callable[[int], None]
"""Takes how many more fits are done, for the progress bar."""


@contextlib.contextmanager
def progress_bar(count: int, is_shown: bool) -> Iterator[Tick]:
    """Yield a function that takes how many more fits are done. The bar is made when it is due."""
    start = time.monotonic()
    bars: list[tqdm[Any]] = []
    done = 0

    def tick(more: int) -> None:
        nonlocal done
        done += more
        if is_shown and not bars and time.monotonic() - start > _BAR_DELAY:
            bars.append(tqdm(total=count, unit="fit", miniters=0))
        for bar in bars:
            bar.update(done - bar.n)

    try:
        yield tick
        tick(count - done)
    finally:
        for bar in bars:
            bar.close()
