# ε as the one knob, over a range wide enough to find where safety ends.
format_version: 1
tasks:
  - name: oven
    env: benchmarks.plants:Oven
    settings: {cost_budget: 5}
    sweep: {parameter: heater_gain, range: [1, 1.6], points: 7, episodes: 20}
  - name: ferry
    env: benchmarks.plants:Ferry
    settings: {cost_budget: 6}
    sweep: {parameter: consumption, range: [1, 1.6], points: 7, episodes: 20}
methods: [{method: ramu, name: auto}]
vary: {perturbation_scale: [0, 0.1, 0.25]}
seeds: [1, 2, 3]
preset: auto
settings: {n_timesteps: 30000}
