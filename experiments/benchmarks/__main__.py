"""`python -m experiments.benchmarks` runs them all. Leave the machine idle meanwhile."""

from experiments.benchmarks import rarity, throughput

throughput.main(["estimators", "learners"])
rarity.main()
