"""Learn the best level: log h(x), where h is the chance of reaching the event soon from x.

Outside the event, h(x) is the mean of h over the states that follow x. A small network is fitted
to that equation on the states that an ensemble visits while it is guided by the network itself.
Any fixed level leaves the ensemble unbiased, so a bad fit risks variance and nothing else.

Read `network.py` for what is learned, `moves.py` and `goals.py` for the data, `newton.py` for one
step of the fit, and `fit.py` for the loop that alternates between sampling and such steps.
`leaps.py` is for normal noise that gets to the event in a few long steps.
"""
