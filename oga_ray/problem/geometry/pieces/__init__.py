"""The pieces of which a boundary may be made: edges in the plane, and triangles in space."""
