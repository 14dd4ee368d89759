"""The machine that a run is on: its memory, its threads, and arithmetic that does not depend on their number."""
