"""The search for routes to the event, for rare costs, and for regions that are slow to leave.

An ensemble that bins by the level alone merges away every particle that is unusual in another
respect. If the likeliest route begins with such a step, as when the spares run out before a queue
fills, no population samples it and all agree on a wrong number. The search is a weighted ensemble
that also bins by every number of the state and every comparison in the model. It is unbiased, so
it can both measure what a run has missed and take that run's place.

Three terms recur. A step's *gain*, or what it *earns*, is the event's value times the holding time.
A *stage* is a stretch of the search on fixed bins, about as long as all those before it. A region
is *entered* if the run under inspection can expect to visit it several times.

Read `search.py` first, which `preparation.py` sets up and `shares.py` reads. `quantities.py`,
`comparisons.py` and `conditions.py` say what the particles are spread along, `cells.py` bins them,
`sampler.py` moves them and `stages.py` fits the bands. `leaps.py`, `rare_cases.py` and
`joint_proposal.py` are for routes inside one step's noise, `huge_costs.py` for rare costs, and
`suspects.py` and `slow_regions.py` for modes and traps. `charts.py` lists the states of a small
model, which then needs no search.
"""
