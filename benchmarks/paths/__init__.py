"""Every public fit and answer, after each kind of model: ``python -m benchmarks.paths``.

lines      what is timed, as lines of a user's program, with each one's target
studies    the kinds of model, and the simulated tables on which those lines run
names      the public names, each of which needs a line or an excuse
timing     runs a study at two sizes ten times apart, in cases and in alternatives
__main__   prints the time as a multiple of the fit, its growth and the memory, worst first
"""
