"""Model files, tables and plots."""
