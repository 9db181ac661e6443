"""The `jplo` command."""
