"""Learning an apparatus's response from its trials, and planning the next protocol with it.

All but `rule` is plain NumPy on the host, for one member of a batch. Time is the last axis, and a
protocol repeats its last row so that it is as long as a measurement.
"""
