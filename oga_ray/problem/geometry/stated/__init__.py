"""The domain and its regions as a user has stated them, with the checks of that statement."""
