"""The greedy loop and its parts."""
