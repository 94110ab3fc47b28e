"""What the operator is told: messages, sensors and the check of the server's clock.

Read `catalogue.py` first: it declares the messages, with their severity and advice. `messages.py`
keeps those that are raised, and `sensors.py` compares the server's readings with their limits.
"""
