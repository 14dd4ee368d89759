"""What builds the manual's site and its gallery."""
