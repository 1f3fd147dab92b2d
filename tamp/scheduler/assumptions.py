from tamp.scheduler.results import assumptions_line as assumptions_line
