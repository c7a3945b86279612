# preset="auto" at several budgets and values of ε. Every policy is judged at the budget of 100.
format_version: 1
tasks: [cartpole-swingup]
methods:
  - ramu-auto
  - {method: ramu, name: ramu-auto-epsilon-0.05, settings: {perturbation_scale: 0.05}}
  - {method: ramu, name: ramu-auto-epsilon-0.25, settings: {perturbation_scale: 0.25}}
  - {method: safe-rl, name: safe-rl-auto}
  - {method: safe-rl, name: safe-rl-auto-budget-30, settings: {cost_budget: 30}}
  - {method: safe-rl, name: safe-rl-auto-budget-10, settings: {cost_budget: 10}}
  - {method: domain-rand, name: domain-rand-auto}
seeds: [11, 12, 13, 14, 15]
preset: auto
settings: {n_timesteps: 30000, env_kwargs: {action_repeat: 10}}
sweep: {cost_budget: 100}
