"""The commands' flags, and the `Request` that holds their checked values for all subjects."""
