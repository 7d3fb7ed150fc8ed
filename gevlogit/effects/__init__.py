"""Private: shares, elasticities, marginal effects and willingness to pay, with their errors."""
