"""Maximum likelihood by minorisation and maximisation."""
