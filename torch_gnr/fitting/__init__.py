"""`curve_fit`, which is a user of the optimizer like any other."""
