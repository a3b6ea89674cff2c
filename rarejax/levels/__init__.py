"""Find a level for a question that came without one.

A level says how near a state is to the event. It only tells a method where to keep its particles,
so a poor one costs time and biases nothing. The best is the log chance of reaching the event.

Read `finding.py` first. It picks between `enumerated.py`, which takes the likeliest path in the
model's graph for that chance, and `margins.py`, which reads the event's comparisons. `learning/`
fits the chance itself.
"""
