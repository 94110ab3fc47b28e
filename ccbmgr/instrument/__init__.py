"""What a CCB is: its set-up, cabling, receivers and integrations, and a scan's plan."""
