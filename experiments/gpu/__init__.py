"""Count what a program would cost on a GPU, without one."""
