"""The steady solver by least energy, for slender parts and for materials of high contrast.

Least squares weighs a residual as if it were absorbed within its cell. But a slender beam, or a
good conductor in a poor one, has a soft mode that a tiny residual moves far. The energy sees that.
"""
