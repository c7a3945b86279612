# RAMU against unconstrained MPO on two environments of Gymnasium's. Run it from the project's folder.
tasks:
  - name: pendulum
    env: examples.own_environment:make_pendulum
    settings: {cost_budget: 2, n_timesteps: 30000, constraint_rule: lagrangian, budget_calibration: 0.25}
    sweep: {parameter: g, range: [8, 12], points: 5, episodes: 100}
  - name: hopper
    env: examples.hopper:make_hopper
    settings: {cost_budget: 25, n_timesteps: 60000, constraint_rule: lagrangian, budget_calibration: 0.7}
    sweep: {parameter: mass_scale, range: [0.8, 1.2], points: 5, episodes: 50}
methods:
  - ramu
  - {method: mpo, settings: {constraint_rule: crpo, budget_calibration: null}}
seeds: [0]
preset: small
