"""One speaker: from a recording to a sequence table and its track."""
