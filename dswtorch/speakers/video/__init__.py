"""From pictures to faces."""
