"""From sound to directions."""
