"""Result files, tallies, fits and tables. Nothing here imports a kernel."""
