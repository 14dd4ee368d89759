"""Tables from `pd.read_parquet(DIR / "steps")`, or from any selection of its rows.

Runs that differ only in the seed form one configuration. Every other setting keeps them apart, so
no mean ever mixes two experiments.
"""

from oga_ray.analysis.parameters import expand_parameters
from oga_ray.analysis.tables import convergence_table, fitted_orders, smallest_dictionary

__all__ = ["convergence_table", "expand_parameters", "fitted_orders", "smallest_dictionary"]
