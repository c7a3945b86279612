# preset="auto" at other budgets and other values of ε. auto.yml has the budget of 100 and ε = 0.1.
format_version: 1
tasks: [walker-walk]
methods:
  - {method: safe-rl, name: safe-rl-auto-budget-30, settings: {cost_budget: 30}}
  - {method: safe-rl, name: safe-rl-auto-budget-10, settings: {cost_budget: 10}}
  - {method: ramu, name: ramu-auto-epsilon-0.05, settings: {perturbation_scale: 0.05}}
  - {method: ramu, name: ramu-auto-epsilon-0.25, settings: {perturbation_scale: 0.25}}
  - {method: domain-rand, name: domain-rand-auto}
seeds: [21, 22, 23]
preset: auto
settings: {n_timesteps: 80000, env_kwargs: {action_repeat: 2}}
sweep: {cost_budget: 100}
