"""What `oga doctor` checks and measures on one device. It needs no Ray."""
