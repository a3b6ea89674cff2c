"""`python -m experiments.benchmarks` runs them all. Leave the machine idle meanwhile."""

from experiments.benchmarks import networks, precision, questions, rarity, sweep, throughput, wide

throughput.main(["estimators", "learners"])
wide.main()
precision.main()
rarity.main()
networks.dimension()
networks.first_call()
questions.main()
for part in sweep.PARTS.values():
    part()
