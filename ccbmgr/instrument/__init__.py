"""What a CCB is: set-up, cabling, integrations and time. Every other package builds on it."""
