"""Judge a run: its interval, whether it is stationary, and what the search says that it missed.

Every check returns `core.findings.Finding`s, and only `wording.py` makes text of them. A check can
withhold trust, widen an interval or call for another run. It never supplies a value.

Read `interval.py` first, which weighs up a run's records with the test in `stationarity.py`.
`warm_start.py` runs a clock through if that test finds one. `inspection.py` then looks where the
run did not go: by the search in `exploration/`, which `routes.py` reads, or by `listing.py` if the
states are so few that all can be visited. `attempts.py` asks whether the attempts of a hitting
question end, and `hidden_draws.py` whether a key's rarest draws matter. `arithmetic.py` compares 32
bits with 64, unless `products.py` can tell that they agree, and `pieces.py` looks for windows in a
uniform. Both read the trial steps of `readings.py`.
"""
