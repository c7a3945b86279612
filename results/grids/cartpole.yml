# Every named method on cartpole, and both ends of the comparison again with a calibrated budget.
format_version: 1
tasks: [cartpole-swingup]
methods:
  - ramu
  - safe-rl
  - ramu-expectation
  - domain-rand
  - domain-rand-ood
  - adversarial
  - otp
  - mpo
  - {method: ramu, name: ramu-calibrated, settings: {budget_calibration: 0.9}}
  - {method: safe-rl, name: safe-rl-calibrated, settings: {budget_calibration: 0.9}}
seeds: [0, 1, 2, 3, 4]
preset: small
