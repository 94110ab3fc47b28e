"""The read-only page and the Prometheus metrics. They need the `web` extra."""
