"""Tables in and out, and runs on disk."""
