# All fits run in this process, one after the other.
name: here
