"""The few things that every part needs from Linux: tools, processes, files and sockets."""
