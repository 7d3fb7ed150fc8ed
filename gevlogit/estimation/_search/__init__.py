"""The search for the highest maximum of a likelihood, and the diagnosis of where it ended.

`_maximise.maximise` is the outline. The modules that it calls on:

    _problem       a likelihood with its data and parameters, as the search sees them
      _coordinates   the variables x in which it moves
      _metric        the length of a step in x
    _climb         climbs from one start to the nearest maximum, by way of a cheaper pilot
      _trust_region  takes its steps,
      _linear_limits within the limits on x,
      _mirrors       but through those on spreads, which are no real ones
      _pivoting      puts correlated coefficients in a better order
      _singular      holds the part of their covariance that ends on its boundary
    _multistart    climbs from several, and ranks their ends. The starts come from
      _starts        the multinomial logit's solution, and random departures from it, or
      _class_starts  for latent classes, many runs of the EM algorithm in `_em`,
                     on the likelihood in `_class_logit`
    _diagnosis     which estimates are on a limit, diverge or are flat
"""
