"""The saved format of the state, and the migrations from earlier formats."""
