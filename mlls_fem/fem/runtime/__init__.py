"""What solving needs of the machine: compiled code, memory, clean-up and shared failures."""
