"""Reading circuits and compiling them to physical schedules."""
