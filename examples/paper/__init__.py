"""The experiments of Semenov, Jaggi and Doikov (arXiv:2506.13710)."""
