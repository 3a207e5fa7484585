"""Tables in text files, as people and programs lay them out."""
