"""How a scan's record names the scan coordinator, for the daemon and the history."""

# The `started_by` of a followed scan. If the coordinator ended the scan, `reason` begins with it.
# Saved records contain it, so it must not change.
COORDINATOR_NAME = "the scan coordinator"
