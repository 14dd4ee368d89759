"""Pictures of a solution. Importing any of these modules imports Matplotlib, which is slow."""
