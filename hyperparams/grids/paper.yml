# The paper's main comparison: 150 runs of a million steps, each swept over 21 values x 10 episodes.
format_version: 1
tasks: [cartpole-swingup, walker-walk, walker-run, quadruped-walk, quadruped-run]
methods: [safe-rl, ramu, ramu-expectation, domain-rand, domain-rand-ood, adversarial]
seeds: [0, 1, 2, 3, 4]
preset: paper
