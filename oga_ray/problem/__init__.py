"""What the user states: formulas, shapes, tables and equations, and what inspection
learns of them.
"""
