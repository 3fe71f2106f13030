"""Where release 0.2 kept what it knew of the learning rate."""


class Rates:
    """`pickles.upgraded` reads only whether `lr` was meant for this optimizer."""

    trusted = False
