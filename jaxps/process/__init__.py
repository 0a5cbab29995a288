"""What can happen to the process that hosts jaxps: an upgrade, a fork, its main thread's end."""
