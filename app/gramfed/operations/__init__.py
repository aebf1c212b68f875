"""The operations that the command line, the console and the library share. They return data and never print."""
