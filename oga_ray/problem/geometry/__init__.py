"""Shapes, the domains that are made of them, and the surfaces that bound those."""
