"""Arrays, text, files and records. Nothing here knows of surrogates."""
