"""`python -m experiments.benchmarks` runs them all. Leave the machine idle meanwhile."""

from experiments.benchmarks import rarity, sweep, throughput, wide

throughput.main(["estimators", "learners"])
wide.main()
rarity.main()
for part in sweep.PARTS.values():
    part()
