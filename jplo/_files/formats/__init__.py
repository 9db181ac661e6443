"""One file a format, each listing a file's variables. Nothing is unpickled."""
