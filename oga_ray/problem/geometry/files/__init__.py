"""Shapes from the files that engineers have: drawings, meshes and surfaces."""
