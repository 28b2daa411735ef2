"""One short reader for each file format, and the steps that turn what they expose into `Shots`."""
