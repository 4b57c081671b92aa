"""What a WIMP does to a nucleus. Each interaction is one file."""
