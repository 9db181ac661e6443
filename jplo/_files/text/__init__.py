"""Tables in text: the layout from the first lines, and the body by `numpy.loadtxt`."""
