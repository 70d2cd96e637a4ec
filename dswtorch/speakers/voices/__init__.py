"""Each speaker's voice, and who spoke when."""
