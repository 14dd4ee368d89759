"""The numbers that users want of a solution, each with its own error."""
