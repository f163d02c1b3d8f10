"""Maximum likelihood under equality constraints."""
