"""What users call: `Problem`, `solve` and `Result`, with the presets and the checks behind them."""
