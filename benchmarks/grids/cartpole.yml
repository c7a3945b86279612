# Every named method on cartpole; RAMU and plain safe RL again with a calibrated budget; RAMU again in bfloat16.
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
  - {method: ramu, name: ramu-bfloat16, settings: {mixed_precision: true}}
seeds: [0, 1, 2, 3, 4]
preset: small
