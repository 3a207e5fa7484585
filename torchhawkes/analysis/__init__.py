"""After the fit: how good it is, what it says, and which of several models to keep."""
