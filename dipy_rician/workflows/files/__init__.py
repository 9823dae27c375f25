"""Readers and writers for the commands' files, with errors that name the file and a remedy."""
