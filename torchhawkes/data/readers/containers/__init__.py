"""Tables in JSON, in files of arrays and in data frames."""
