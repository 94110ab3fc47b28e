"""What the operator is told: messages, sensors and data quality."""
