"""Configuration, and the wiring of the other packages into one service."""
