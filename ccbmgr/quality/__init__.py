"""What the integrations show: the checks on the data, the quick look and the live Tsys."""
