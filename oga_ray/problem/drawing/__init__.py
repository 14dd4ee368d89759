"""The picture of a domain. Importing any of these modules imports Matplotlib, which is slow."""
