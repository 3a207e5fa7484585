# A power law that ends at the data's longest lag. That leaves the likelihood as it is, and allows
# an exponent of one or less.
defaults: [power_law, _self_]

cutoff: span
