"""What the operator is told: messages, sensors and the check of the server's clock.

Read `messages.py` first: it keeps those of the catalogue's messages that are raised. `sensors.py`
compares the server's readings with their limits.
"""
