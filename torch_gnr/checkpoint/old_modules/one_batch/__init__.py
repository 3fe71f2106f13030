"""A package of an earlier release, for its pickles."""
