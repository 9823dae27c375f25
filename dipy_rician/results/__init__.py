"""What a fit holds, and its ways into files and ArviZ."""
