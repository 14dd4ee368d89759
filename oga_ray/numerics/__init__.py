"""Linear algebra, least squares and threads. This package knows no equation."""
