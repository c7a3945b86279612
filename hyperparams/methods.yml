# What each named method changes in a preset. `randomize` picks one of the task's two ranges for domain randomisation.
ramu: {}
ramu-auto: {preset: auto}
ramu-expectation: {risk_measure: expectation}
safe-rl: {perturbation_scale: 0}
domain-rand: {perturbation_scale: 0, randomize: in_distribution}
domain-rand-ood: {perturbation_scale: 0, randomize: out_of_distribution}
adversarial: {perturbation_scale: 0, adversary_prob: 0.05}
mpo: {perturbation_scale: 0, cost_budget: null}
otp: {target: otp}
