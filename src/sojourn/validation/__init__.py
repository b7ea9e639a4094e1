"""Checks on user input, with messages that name the input, the value, the limit and the remedy."""
