"""What knows nothing of a CCB: errors, typed text, declared fields, time and safe disk writes."""
