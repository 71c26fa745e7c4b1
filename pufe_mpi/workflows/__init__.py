"""Work made of several solves, or done on a saved one."""
