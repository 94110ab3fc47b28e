"""The GBT's files: their forms, writing and reading them, a project's folder, and recovery."""
