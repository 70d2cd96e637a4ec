"""The application: following speakers with microphones and cameras."""
