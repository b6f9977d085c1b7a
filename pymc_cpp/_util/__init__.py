"""Threads, memory, progress, warnings and checks of arguments. Nothing here knows of CPP."""
