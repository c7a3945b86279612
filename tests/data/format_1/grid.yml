format_version: 1
tasks: [toys:Dial]
preset: preset.yml
sweep: {parameter: price, values: [0.1, 1], episodes: 2}
