"""The residual form: least-squares collocation.

The loop sees it as `discretisation.Collocation`.
"""
