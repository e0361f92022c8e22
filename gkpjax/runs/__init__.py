"""The host loop: settings, chunks, devices, resuming and sweeps."""
