"""A fit applied to a table: utilities, probabilities, surplus and simulated choices.

A `Scenario` is one partition under a model, and a `Population` all the partitions of a table.
`_mixture` gives each point of the tastes its probability, and `_weights` each case its weight.
Effects, welfare, selection and checking all start from these.
"""
