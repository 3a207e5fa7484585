"""Reading users' files: one format a file, and what text, dates and filters need."""
