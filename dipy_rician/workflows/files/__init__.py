"""The commands' files, in and out."""
