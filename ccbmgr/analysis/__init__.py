"""What a finished scan says: summaries, statistics, calibration and figures."""
