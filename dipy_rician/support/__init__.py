"""General tools for arguments, arrays, files and messages. None is specific to diffusion MRI."""
