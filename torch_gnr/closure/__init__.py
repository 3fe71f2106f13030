"""Calling the user's closure: getting its loss, gradient and graph, and undoing its side effects.

One step may call the closure many times. A call is one of two kinds:

    plain       The closure runs as `torch.optim.Adam` would run it, and leaves `.grad` filled.
    recorded    The closure's `backward()` is held back, so that its graph survives the call.

Start at `calls.py`, through which the rest of the package makes both kinds.
"""
