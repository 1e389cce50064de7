"""From a study to its answers: the work behind the commands."""
