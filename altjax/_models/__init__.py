"""Life models: distributions, relations, exposure rules and the user's own likelihoods."""
